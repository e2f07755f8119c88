"""The measurement equation V_pq = sum over sources of J_p X k_pq J_q^H (Tasse 2014, eqs. 1 and 2)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.filters.compiled.eligibility import are_plain, need_gradient, torch_is_watching
from torchkf.radio import fourier
from torchkf.radio.directions import Directions
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import from_correlations, sandwich, to_correlations
from torchkf.radio.jones.source import SourceTerm
from torchkf.radio.jones.term import JonesTerm, Quantity, Values, chain
from torchkf.radio.kernels.fringes import summed_fringes
from torchkf.visibilities.data import Observation
from torchkf.visibilities.sky.model import SkyModel

PHASE_TOLERANCE = 1e-5  # radians that the antenna-factorised sum may be off
# The fewest point sources in one direction that are quicker to sum by antenna than by torch, and by the kernel.
_CROWD, _CROWD_FOR_KERNEL = 4, 128


class MeasurementEquation(nn.Module):
    """Visibilities of a sky seen through a chain of Jones terms. Differentiable in the terms' values, and batched.

    It works on the device of ``observation`` and ``sky``.

    Args:
        observation: stations, baselines, channels and correlations.
        sky: the sources, or None if every call brings its own ``model`` visibilities.
        terms: the chain, from the receiver to the sky.
        directions: where direction-dependent terms are evaluated: at each ``source``, at each ``patch``, or ``auto``
            (by source up to 64 sources, then by patch or cluster).
        factorise: whether point sources are summed by antenna, which is much faster. By default they are wherever
            the stored uvw are differences of station positions to within 1e-5 rad.
        compiled: whether a kernel sums the sources in complex64 on the CPU, when the sky needs no gradient.
        dtype: complex128 or complex64. Phases are formed in double precision either way.
    """

    def __init__(
        self,
        observation: Observation,
        sky: SkyModel | None,
        terms: Sequence[JonesTerm] = (),
        *,
        directions: str = "auto",
        factorise: bool | None = None,
        compiled: bool = True,
        dtype: torch.dtype = torch.complex128,
    ) -> None:
        super().__init__()
        self.observation, self.sky, self.factorise, self.dtype = observation, sky, factorise, dtype
        self.compiled = compiled and dtype == torch.complex64
        self.terms: Sequence[JonesTerm] = nn.ModuleList(terms)  # type: ignore[assignment]
        names = [quantity.name for quantity in self.quantities]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"two terms have a quantity named '{min(repeated)}'")
        self.division, self.directions = directions, self._divide(directions)
        if sky is not None:
            self._describe(sky)

    @property
    def quantities(self) -> list[Quantity]:
        """The parameters of all terms."""
        return [quantity for term in self.terms for quantity in term.quantities]

    @property
    def direction_dependent(self) -> bool:
        """Whether any term is."""
        return any(term.direction_dependent for term in self.terms)

    def zeros(self) -> dict[str, Tensor]:
        """Values of the right shapes, all zero."""
        sizes = len(self.observation.stations), self.directions.patches
        return {part.name: self.observation.frequencies.new_zeros(part.shape(*sizes)) for part in self.quantities}

    def frame(self, uvw: Tensor, time: float = 0.0) -> Frame:
        """The geometry of a step with ``uvw`` (baseline, 3) in metres at ``time``, UTC seconds since MJD 0."""
        return Frame(self.observation, self.directions, float(time), uvw.double(), dtype=self.dtype)

    def forward(self, values: Values, uvw: Tensor, time: float = 0.0, *, model: Tensor | None = None) -> Tensor:
        """Visibilities (..., baseline, channel, correlation) for ``values``, a tensor for each quantity's name.

        ``model`` (baseline, channel, correlation) stands in for the sky.
        """
        return to_correlations(self.packed(values, self.frame(uvw, time), model), self.observation.hands)

    def jones(self, values: Values, frame: Frame) -> Tensor:
        """The chain's product (..., station, direction or 1, channel, 1, 2 or 4): scalar, diagonal or full."""
        if missing := [quantity.name for quantity in self.quantities if quantity.name not in values]:
            raise InputError(f"no values were given for {', '.join(missing)}")
        return chain(self.terms, values, frame)

    def packed(
        self, values: Values, frame: Frame, model: Tensor | None = None, *, coherencies: Tensor | None = None
    ) -> Tensor:
        """Visibilities as packed matrices (..., baseline, channel, 1 or 2 or 4), from `coherencies` if known."""
        jones = self.jones(values, frame)
        if self.direction_dependent and len(self._shaped) == 0 and self._factorisable(frame):
            seen = jones if len(self.directions) == len(self._offsets) else jones[..., self.directions.member, :, :]
            order = self._source_of if seen is jones else slice(None)
            return fourier.by_antenna(frame, self._offsets[order], self._brightness[order, frame.channels], seen)
        left, right = (jones[..., ends, :, :, :] for ends in (self.observation.antenna1, self.observation.antenna2))
        return sandwich(left, self.coherencies(frame, model) if coherencies is None else coherencies, right).sum(-3)

    def coherencies(self, frame: Frame, model: Tensor | None = None) -> Tensor:
        """The uncorrupted visibilities of each direction, (baseline, direction, channel, packed)."""
        if model is not None:
            return from_correlations(model[:, None, frame.channels].to(self.dtype), self.observation.hands)
        if self.sky is None:
            raise InputError("there is neither a sky model nor model visibilities")
        brightness, geometry = self._brightness[:, frame.channels], [frame.uvw, self._offsets, self._taper]
        by_kernel = self.compiled and not (torch_is_watching() or need_gradient([brightness, *geometry]))
        by_kernel = by_kernel and are_plain(geometry, torch.float64)
        crowds, lone = self._parted[by_kernel]
        if not crowds or not self._factorisable(frame):
            crowds, lone = {}, self._points
        total = (self._by_kernel if by_kernel else self._by_baseline)(frame, brightness, lone)
        for direction, sources in crowds.items():
            for part in sources.split(max(64, fourier.CHUNK_ELEMENTS // (frame.stations * brightness.shape[1]))):
                total[:, direction] += fourier.by_antenna(frame, self._offsets[part], brightness[part])
        return total

    def _by_kernel(self, frame: Frame, brightness: Tensor, points: Tensor) -> Tensor:
        sky = [self._offsets, self._taper, brightness, self.directions.member]
        if len(points) < len(self._points):
            sky = [values[torch.cat([points, self._shaped])] for values in sky]
        return summed_fringes(frame.uvw, frame.frequencies / SPEED_OF_LIGHT, *sky, directions=len(self.directions))

    def _by_baseline(self, frame: Frame, brightness: Tensor, points: Tensor) -> Tensor:
        """The coherencies of these point sources and of all the Gaussians."""
        total = brightness.new_zeros(len(frame.uvw), len(self.directions), *brightness.shape[1:])
        size = max(1, fourier.CHUNK_ELEMENTS // (len(frame.uvw) * brightness.shape[1]))
        for sources, taper in ((points, None), (self._shaped, self._taper)):
            for part in sources.split(size) if len(sources) else ():
                fringes = fourier.by_baseline(frame, self._offsets[part], None if taper is None else taper[part])
                each = fringes[..., None] * brightness[part]
                if len(self.directions) == 1:
                    total += each.sum(1, keepdim=True)
                elif len(part) == len(self._offsets) == len(self.directions) and self._in_order:
                    total = each
                else:
                    total.index_add_(1, self.directions.member[part], each)
        return total

    def _factorisable(self, frame: Frame) -> bool:
        if self.factorise is not None:
            return self.factorise
        return bool(frame.remember("misfit", lambda: frame.uvw_misfit) * self._phase_per_metre < PHASE_TOLERANCE)

    def _divide(self, by: str) -> Directions:
        if not self.direction_dependent:
            return Directions.whole(self.sky, self.observation.frequencies.device)
        if self.sky is None:
            raise InputError("direction-dependent terms need a sky model; a model column has no directions")
        if by == "auto" and any(quantity.per == "patch" for quantity in self.quantities):
            smooth = any(term.direction_dependent and term.quantities[0].per != "patch" for term in self.terms)
            by = "source" if smooth and len(self.sky) <= len(self.sky.patch_names) * 4 else "patch"
        apart = [name for term in self.terms if isinstance(term, SourceTerm) for name in term.sources]
        directions = Directions.divide(self.sky, self.observation.phase_centre, by=by, apart=apart)
        if apart:
            directions.masks(apart)  # a mistyped name is refused now
        return directions

    def _describe(self, sky: SkyModel) -> None:
        centre, member = self.observation.phase_centre, self.directions.member
        coherency = sky.coherency(self.observation.frequencies, circular=self.observation.circular).flatten(-2)
        if not sky.polarised or self.observation.correlations == ("I",):
            coherency = (coherency[..., :1] + coherency[..., 3:]) / 2
        self._brightness = coherency.to(self.dtype)
        lmn = sky.lmn(centre)
        self._offsets, self._taper = lmn - lmn.new_tensor([0, 0, 1]), sky.taper(centre)
        reach = self._offsets.norm(dim=-1).max() * self.observation.frequencies.max()
        self._phase_per_metre = 2 * math.pi * reach / SPEED_OF_LIGHT
        self._shaped, self._points = sky.gaussian.nonzero()[:, 0], (~sky.gaussian).nonzero()[:, 0]
        self._source_of = member.argsort(stable=True)
        self._in_order = bool((member.diff() > 0).all())
        self._parted = self._crowds(_CROWD), self._crowds(_CROWD_FOR_KERNEL)

    def _crowds(self, fewest: int) -> tuple[dict[int, Tensor], Tensor]:
        """The point sources of each direction that has at least this many, and all the other point sources."""
        member = self.directions.member[self._points]
        crowded = member.bincount(minlength=len(self.directions)) >= fewest
        crowds = {direction: self._points[member == direction] for direction in crowded.nonzero()[:, 0].tolist()}
        return crowds, self._points[~crowded[member]]
