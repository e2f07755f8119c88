"""The measurement equation V_pq = sum over sources of J_p X k_pq J_q^H (Tasse 2014, eqs. 1 and 2)."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes

from torchkf._support.errors import InputError
from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.filters.compiled.eligibility import are_plain, need_gradient, torch_is_watching
from torchkf.radio import fourier
from torchkf.radio.directions import Directions
from torchkf.radio.frame import Frame
from torchkf.radio.jones.algebra import from_correlations, sandwich, to_correlations
from torchkf.radio.jones.source import SourceTerm
from torchkf.radio.jones.term import JonesTerm, Quantity, Values, chain
from torchkf.radio.kernels.fringes import SkySum
from torchkf.radio.sources import SkyTensors, detached
from torchkf.visibilities.data import Observation
from torchkf.visibilities.sky.model import SkyModel

PHASE_TOLERANCE = 1e-5  # radians that the antenna-factorised sum may be off
# The fewest point sources in one direction that are quicker to sum by antenna than by torch, and by the kernel.
_CROWD, _CROWD_FOR_KERNEL = 4, 128


class _Sources(NamedTuple):
    """Packed ``brightness`` (source, channel, 1 or 4), l, m and n - 1 (source, 3), and `SkyModel.taper`."""

    brightness: Tensor
    offsets: Tensor
    taper: Tensor


class MeasurementEquation(nn.Module):
    """Visibilities of a sky seen through a chain of Jones terms. Batched, and differentiable in values and sky.

    It works on the device of ``observation`` and ``sky``, and moves with `to`. Its `state_dict` holds the sky model,
    and any tensor of the sky that is an `nn.Parameter` is one of its parameters. A cast to single or double precision
    sets the type of the visibilities, and leaves the geometry in double precision.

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

    Example:
        >>> from torchkf.radio import Clock, MeasurementEquation, Scenario, simulate
        >>> run = simulate(Scenario(stations=4, channels=3, steps=2, effects="clock"))
        >>> equation, given = MeasurementEquation(run.observation, run.sky, [Clock()]), run.tensors()
        >>> equation({"clock": given["clock"]}, given["uvw"], given["time"]).shape
        torch.Size([2, 6, 3, 4])
    """

    _kept_sum: tuple[_Sources, object, SkySum] | None
    _shaped: Tensor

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
        self.observation, self.factorise, self.dtype, self.compiled = observation, factorise, dtype, compiled
        terms = [term.bound(observation, observation.frequencies, sky) for term in terms]
        self.terms: Sequence[JonesTerm] = nn.ModuleList(terms)  # type: ignore[assignment]
        names = [quantity.name for quantity in self.quantities]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise InputError(f"two terms have a quantity named '{min(repeated)}'")
        self.windows = 1 if observation.windows is None else int(observation.windows.max()) + 1
        self.division, self.sky = directions, sky
        self.register_load_state_dict_post_hook(_describe_loaded)

    @property
    def sky(self) -> SkyModel | None:
        """The sky model. It may be replaced."""
        return None if self.sources is None else self.sources.sky

    @sky.setter
    def sky(self, sky: SkyModel | None) -> None:
        self.sources = None if sky is None else SkyTensors(sky)
        self._describe()

    @property
    def quantities(self) -> list[Quantity]:
        """The parameters of all terms."""
        return [quantity for term in self.terms for quantity in term.quantities]

    @property
    def direction_dependent(self) -> bool:
        """Whether any term is."""
        return any(term.direction_dependent for term in self.terms)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of stations, patches and spectral windows."""
        return len(self.observation.stations), self.directions.patches, self.windows

    def zeros(self) -> dict[str, Tensor]:
        """Values of the right shapes, all zero."""
        sizes = self.sizes
        return {part.name: self.observation.frequencies.new_zeros(part.shape(*sizes)) for part in self.quantities}

    def frame(self, uvw: Tensor, time: float = 0.0) -> Frame:
        """The geometry of a step with ``uvw`` (baseline, 3) in metres at ``time``, UTC seconds since MJD 0."""
        return Frame(
            self.observation,
            self.directions,
            float(time),
            uvw if uvw.dtype is torch.float64 else uvw.double(),
            dtype=self.dtype,
        )

    def forward(
        self, values: Values, uvw: Tensor, time: Tensor | float = 0.0, *, model: Tensor | None = None
    ) -> Tensor:
        """Predict visibilities. The leading axes of all arguments broadcast.

        Args:
            values: a tensor for each quantity's name.
            uvw: (..., baseline, 3), metres.
            time: a number or (...), UTC seconds since MJD 0.
            model: (..., baseline, channel, correlation), to stand in for the sky.

        Returns:
            (..., baseline, channel, correlation), complex.

        Raises:
            InputError: a quantity has no values, or a shape does not fit the observation.
        """
        if uvw.shape[-2:] != (len(self.observation.antenna1), 3):
            raise InputError(f"uvw has shape {tuple(uvw.shape)}; expected (..., {len(self.observation.antenna1)}, 3)")
        if uvw.ndim > 2 or (isinstance(time, Tensor) and time.ndim) or (model is not None and model.ndim > 3):
            return self._each_geometry(values, uvw, torch.as_tensor(time, dtype=torch.float64), model)
        return to_correlations(self.packed(values, self.frame(uvw, float(time)), model), self.observation.hands)

    def _each_geometry(self, values: Values, uvw: Tensor, time: Tensor, model: Tensor | None) -> Tensor:
        """Terms are written for the frame of one step, so the last axis of the batch is taken an entry at a time."""
        sizes = self.sizes
        own = {
            part.name: (values[part.name], len(part.shape(*sizes))) for part in self.quantities if part.name in values
        }
        given = [(uvw, 2), (time, 0), *([] if model is None else [(model, 3)]), *own.values()]
        try:
            count = torch.broadcast_shapes(*(x.shape[: x.ndim - ndim] for x, ndim in given))[-1]
        except RuntimeError as error:
            raise InputError(f"the batches of uvw, time, model and values do not broadcast: {error}") from error

        def entry(tensor: Tensor, ndim: int, number: int) -> Tensor:
            return tensor if tensor.ndim <= ndim else tensor.select(-ndim - 1, number % tensor.shape[-ndim - 1])

        results = [
            self.forward(
                {name: entry(*pair, number) for name, pair in own.items()},
                entry(uvw, 2, number),
                entry(time, 0, number),
                model=None if model is None else entry(model, 3, number),
            )
            for number in range(count)
        ]
        return torch.stack(results, -4)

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
            brightness, offsets, _ = self._derived(frame.dtype)
            seen = jones if len(self.directions) == len(offsets) else jones[..., self.directions.member, :, :]
            order = self._source_of if seen is jones else slice(None)
            return fourier.by_antenna(frame, offsets[order], brightness[order, frame.channels], seen)
        left, right = (jones[..., ends, :, :, :] for ends in (self.observation.antenna1, self.observation.antenna2))
        return sandwich(left, self.coherencies(frame, model) if coherencies is None else coherencies, right).sum(-3)

    def coherencies(
        self, frame: Frame, model: Tensor | None = None, *, crossed: bool = True, sources: Sequence[Tensor] = ()
    ) -> Tensor:
        """The uncorrupted visibilities of each direction, (baseline, direction, channel, packed).

        Unless ``crossed``, a sky's cross-hands are left out. ``sources`` are from `source_tensors`, if at hand.
        """
        if model is not None:
            return from_correlations(model[:, None, frame.channels].to(frame.dtype), self.observation.hands)
        whole = _Sources(*sources) if sources else self._derived(frame.dtype)
        _, offsets, taper = whole

        def brightness() -> Tensor:
            return whole.brightness[:, frame.channels, :: 1 if crossed else 3]

        by_kernel = self.compiled and frame.dtype == torch.complex64 and not torch_is_watching()
        by_kernel = by_kernel and not need_gradient([frame.uvw, *whole])
        by_kernel = by_kernel and are_plain([frame.uvw, offsets, taper], torch.float64)
        crowds, lone = self._parted[by_kernel]
        if not crowds or not self._factorisable(frame):
            crowds, lone = {}, self._points
        if by_kernel:
            total = self._sky_sum(whole, (frame.channels, crossed, len(lone)), frame, brightness, lone)(frame.uvw)
        else:
            total = self._by_baseline(frame, whole._replace(brightness=brightness()), lone)
        for direction, members in crowds.items():
            for part in members.split(max(64, fourier.CHUNK_ELEMENTS // (frame.stations * len(frame.frequencies)))):
                total[:, direction] += fourier.by_antenna(frame, offsets[part], brightness()[part])
        return total

    def source_tensors(self, dtype: torch.dtype) -> tuple[Tensor, ...]:
        """All that `coherencies` derives from the sky, so that many steps can share it and its gradient."""
        return () if self.sources is None else tuple(self._derived(dtype))

    def _sky_sum(
        self, whole: _Sources, choice: object, frame: Frame, seen: Callable[[], Tensor], points: Tensor
    ) -> SkySum:
        """The kernel for these point sources and all the Gaussians. It is kept while ``whole`` and ``choice`` last."""
        kept = self._kept_sum
        if kept is None or kept[0] is not whole or kept[1] != choice:
            sky = [whole.offsets, whole.taper, seen(), self.directions.member]
            offsets, taper, brightness, member = (values[torch.cat([points, self._shaped])] for values in sky)
            ends = torch.stack([self.observation.antenna1, self.observation.antenna2])
            waves = frame.frequencies / SPEED_OF_LIGHT
            found = SkySum(ends, waves, offsets, taper, brightness, member, len(self.directions))
            kept = self._kept_sum = whole, choice, found
        return kept[2]

    def _by_baseline(self, frame: Frame, sources: _Sources, points: Tensor) -> Tensor:
        """The coherencies of these point sources and of all the Gaussians."""
        brightness, offsets, _ = sources
        size = max(1, fourier.chunk_elements(offsets) // (len(frame.uvw) * brightness.shape[1]))
        whole = len(points) + len(self._shaped) == len(offsets) <= size and not (offsets.is_cpu and len(self._shaped))
        if whole and (len(self.directions) == 1 or self._one_each):
            # Nothing need be picked out or added to, and a device pays for each of those.
            each = fourier.by_baseline(frame, offsets, sources.taper if len(self._shaped) else None)[..., None]
            return (each * brightness).sum(1, keepdim=True) if len(self.directions) == 1 else each * brightness
        total = frame.uvw.new_zeros(len(frame.uvw), len(self.directions), *brightness.shape[1:], dtype=frame.dtype)
        for members, taper in ((points, None), (self._shaped, sources.taper)):
            for part in members.split(size) if len(members) else ():
                fringes = fourier.by_baseline(frame, offsets[part], None if taper is None else taper[part])
                each = fringes[..., None] * brightness[part]
                if len(self.directions) == 1:
                    total = total + each.sum(1, keepdim=True)
                else:
                    total = total.index_add(1, self.directions.member[part], each)
        return total

    def _factorisable(self, frame: Frame) -> bool:
        if self.factorise is not None:
            return self.factorise
        if torch_is_watching() or not frame.uvw.is_cpu:  # the test would read a value
            return False
        return float(frame.remember("misfit", lambda: frame.uvw_misfit)) * self._phase_per_metre < PHASE_TOLERANCE

    def _divide(self, sky: SkyModel | None, by: str) -> Directions:
        if not self.direction_dependent:
            return Directions.whole(sky, self.observation.frequencies.device)
        if sky is None:
            raise InputError("direction-dependent terms need a sky model; a model column has no directions")
        if by == "auto" and any(quantity.per == "patch" for quantity in self.quantities):
            smooth = any(
                term.direction_dependent and all(part.per != "patch" for part in term.quantities) for term in self.terms
            )
            by = "source" if smooth and len(sky) <= len(sky.patch_names) * 4 else "patch"
        apart = [name for term in self.terms if isinstance(term, SourceTerm) for name in term.sources]
        directions = Directions.divide(sky, self.observation.phase_centre, by=by, apart=apart)
        if apart:
            directions.masks(apart)  # a mistyped name is refused now
        return directions

    def _describe(self) -> None:
        """Decide all that branches on the sky's values."""
        sky = self.sky
        self.directions = self._divide(sky and detached(sky), self.division)
        self._kept: tuple[object, _Sources] | None = None
        self._kept_sum = None
        # A learned Q, U or V needs its gradient even while it is zero.
        self.polarised = sky is not None and (sky.polarised or sky.stokes.requires_grad or sky.faraday.requires_grad)
        if sky is None:
            return
        reach = self._derived(self.dtype).offsets.detach().norm(dim=-1).max() * self.observation.frequencies.max()
        self._phase_per_metre, member = 2 * math.pi * float(reach) / SPEED_OF_LIGHT, self.directions.member
        self._shaped, self._points = sky.gaussian.nonzero()[:, 0], (~sky.gaussian).nonzero()[:, 0]
        self._source_of = member.argsort(stable=True)
        self._one_each = len(member) == len(self.directions) and bool((member.diff() > 0).all())
        self._parted = self._crowds(_CROWD), self._crowds(_CROWD_FOR_KERNEL)

    def _derived(self, dtype: torch.dtype) -> _Sources:
        """Found afresh for every call while the sky is being learned, since a graph serves one `backward` only."""
        if self.sources is None:
            raise InputError("there is neither a sky model nor model visibilities")
        stamp = self.sources.stamp()
        key = stamp, dtype, torch.is_inference_mode_enabled()
        if stamp is not None and self._kept is not None and self._kept[0] == key:
            return self._kept[1]
        sky, observation = self.sources.sky, self.observation
        coherency = sky.coherency(observation.frequencies, circular=observation.circular).flatten(-2)
        if not self.polarised or observation.correlations == ("I",):
            coherency = (coherency[..., :1] + coherency[..., 3:]) / 2
        lmn = sky.lmn(observation.phase_centre)
        offsets = torch.cat([lmn[:, :2], lmn[:, 2:] - 1], -1)
        found = _Sources(coherency.to(dtype), offsets, sky.taper(observation.phase_centre))
        if stamp is not None and _may_be_kept(found.offsets, sky.ra):
            self._kept = key, found
        return found

    def _crowds(self, fewest: int) -> tuple[dict[int, Tensor], Tensor]:
        """The point sources of each direction that has at least this many, and all the other point sources."""
        member = self.directions.member[self._points]
        crowded = member.bincount(minlength=len(self.directions)) >= fewest
        crowds = {direction: self._points[member == direction] for direction in crowded.nonzero()[:, 0].tolist()}
        return crowds, self._points[~crowded[member]]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = fn(self.observation.frequencies.new_zeros(0, dtype=self.dtype.to_real()))
        self.dtype = torch.complex128 if probe.dtype.to_real() == torch.float64 else torch.complex64
        device, self._kept = probe.device, None
        self.observation, self.directions = self.observation.to(device), self.directions.to(device)
        if self.sources is not None:
            self._shaped, self._points, self._source_of = (
                index.to(device) for index in (self._shaped, self._points, self._source_of)
            )
            plain, kernel = (
                ({direction: members.to(device) for direction, members in crowds.items()}, lone.to(device))
                for crowds, lone in self._parted
            )
            self._parted = plain, kernel
        return super()._apply(fn, recurse)


def _may_be_kept(derived: Tensor, source: Tensor) -> bool:
    """Not under a compiler or a transform, nor if a dispatch mode has made a tensor of its own kind."""
    if torch.compiler.is_compiling() or type(derived) is not type(source):
        return False
    with _disable_current_modes():
        return not torch_is_watching()


def _describe_loaded(equation: MeasurementEquation, _: object) -> None:
    equation._describe()
