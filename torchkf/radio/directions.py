"""The directions in which Jones terms are evaluated, and the sources that each stands for."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.visibilities.sky.model import SkyModel

MAX_DIRECTIONS = 64


@dataclass(frozen=True, eq=False)
class Directions:
    """A division of a sky model.

    Attributes:
        lmn: (direction, 3) direction cosines.
        member: (source,) the direction of each source.
        patch: (direction,) the sky-model patch of each direction.
        sky: the sky model that is divided; None when a model column stands in for it.
    """

    lmn: Tensor
    member: Tensor
    patch: Tensor
    sky: SkyModel | None = None

    def __len__(self) -> int:
        return len(self.lmn)

    @property
    def patches(self) -> int:
        """The number of patches."""
        return 1 if self.sky is None else len(self.sky.patch_names)

    def to(self, device: torch.device) -> "Directions":
        """A copy on ``device``."""
        return Directions(
            self.lmn.to(device), self.member.to(device), self.patch.to(device), self.sky and self.sky.to(device)
        )

    @classmethod
    def whole(cls, sky: SkyModel | None, device: torch.device) -> "Directions":
        """One direction, the phase centre, for all sources."""
        zeros = torch.zeros(1, dtype=torch.long, device=device)
        lmn = torch.eye(3, dtype=torch.float64, device=device)[2:]
        return cls(lmn, zeros.expand(0 if sky is None else len(sky)), zeros, sky)

    @classmethod
    def divide(
        cls, sky: SkyModel, centre: tuple[float, float], *, by: str = "auto", apart: Sequence[str] = ()
    ) -> "Directions":
        """One direction a ``source`` or a ``patch``; the sources or patches named in ``apart`` stay apart from others.

        ``auto`` is by source up to `MAX_DIRECTIONS` sources. Beyond that it is by patch, or by `MAX_DIRECTIONS`
        clusters of neighbours if the model has no patches to speak of.
        """
        if by not in ("auto", "source", "patch"):
            raise InputError(f"directions must be auto, source or patch, not '{by}'")
        lmn, own = sky.lmn(centre), torch.arange(len(sky), device=sky.ra.device)
        if by == "source" or (by == "auto" and len(sky) <= MAX_DIRECTIONS):
            return cls(lmn, own, sky.patch, sky)
        brightness = sky.stokes[:, 0].abs() + 1e-30
        patched = by == "patch" or 1 < len(sky.patch_names) <= len(sky) // 2
        group = sky.patch if patched else _cluster(lmn, brightness)
        for number, name in enumerate(apart, 1):
            group = torch.where(_named(sky, name), -number, group)
        member = group.unique(return_inverse=True)[1]
        count = int(member.max()) + 1
        mean = lmn.new_zeros(count, 3).index_add(0, member, lmn * brightness[:, None])
        patch = member.new_zeros(count).scatter_reduce(0, member, sky.patch, "amax")
        return cls(mean / mean.norm(dim=-1, keepdim=True), member, patch, sky)

    def masks(self, names: Sequence[str]) -> Tensor:
        """(name, direction): 1 where the direction belongs to the named source or patch."""
        assert self.sky is not None
        chosen = torch.stack([_named(self.sky, name) for name in names]).double()
        return chosen.new_zeros(len(names), len(self)).index_add(1, self.member, chosen).clamp_max(1)


def _named(sky: SkyModel, name: str) -> Tensor:
    if name in sky.names:
        return torch.arange(len(sky), device=sky.ra.device) == sky.names.index(name)
    if name in sky.patch_names:
        return sky.patch == sky.patch_names.index(name)
    raise InputError(f"the sky model has no source or patch named '{name}'")


def _cluster(lmn: Tensor, brightness: Tensor) -> Tensor:
    """Greedy centres: next comes the source whose flux times distance from the centres so far is greatest."""
    distance, group = torch.full_like(brightness, 2.0), torch.zeros_like(brightness, dtype=torch.long)
    for number in range(MAX_DIRECTIONS):
        new = (lmn - lmn[(distance * brightness.sqrt()).argmax()]).norm(dim=-1)
        group, distance = torch.where(new < distance, number, group), torch.minimum(new, distance)
    return group
