"""A sky model as part of a module: its tensors move with `.to`, are in `state_dict`, and may be learned."""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.visibilities.sky.model import SkyModel


def tensors_of(sky: SkyModel) -> dict[str, Tensor]:
    """The fields that are tensors."""
    return {part.name: value for part in fields(sky) if isinstance(value := getattr(sky, part.name), Tensor)}


def detached(sky: SkyModel) -> SkyModel:
    """The same values, with no gradient."""
    values: dict[str, Any] = {name: tensor.detach() for name, tensor in tensors_of(sky).items()}
    return replace(sky, **values)


class SkyTensors(nn.Module):
    """Holds each `nn.Parameter` of a sky model as a parameter, and its other tensors as buffers.

    They stay in double precision whatever the module is cast to: a position in float32 is good to only 0.02 arcsec.
    """

    def __init__(self, sky: SkyModel) -> None:
        super().__init__()
        self._sky, self._names = sky, tuple(tensors_of(sky))
        self._origins: list[tuple[str, Tensor, int]] = []
        for name, tensor in tensors_of(sky).items():
            if isinstance(tensor, nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                # A copy, so that `load_state_dict` does not write into the caller's sky.
                self.register_buffer(name, tensor if tensor.requires_grad else tensor.clone())
                self._origins += [(name, leaf, leaf._version) for leaf in _leaves(tensor.grad_fn)]

    @property
    def sky(self) -> SkyModel:
        """The sky model of the present values."""
        for name, leaf, version in self._origins:
            if leaf._version != version:
                raise InputError(
                    f"the sky's {name} was computed from a tensor that has changed since. Assign a new sky to .sky "
                    f"after each optimiser step, or make it a parameter: replace(sky, {name}=nn.Parameter(...))"
                )
        held = self._buffers | self._parameters  # quicker than a module's attributes
        if any(held[name] is not getattr(self._sky, name) for name in self._names):
            present: dict[str, Any] = {name: held[name] for name in self._names}
            self._sky = replace(self._sky, **present)
        return self._sky

    def stamp(self) -> tuple[tuple[int, int], ...] | None:
        """What changes when a value does, or None if nothing derived from the values may be kept."""
        tensors = [x for x in (*self._parameters.values(), *self._buffers.values()) if x is not None]
        if any(tensor.requires_grad for tensor in tensors):
            return None
        return tuple((id(tensor), 0 if tensor.is_inference() else tensor._version) for tensor in tensors)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def moved(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            return result if result.dtype == tensor.dtype else tensor.to(result.device)

        return super()._apply(moved, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if any(key.startswith(prefix) for key in state_dict):  # the first release saved no sky
            super()._load_from_state_dict(state_dict, prefix, *rest)


def _leaves(node: torch.autograd.graph.Node | None) -> Iterator[Tensor]:
    waiting, seen = [node], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            if hasattr(node, "variable"):
                yield node.variable
