"""The second pass: the linear filter and smoother on the evidence that locking on has left."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.filters.compiled.eligibility import are_plain, torch_is_watching
from torchkf.models import Gaussian, Information, StateSpaceModel
from torchkf.models.processes import LocalTrend
from torchkf.radio.jones.term import Quantity
from torchkf.radio.kernels.triangles import Triangles
from torchkf.radio.solver.journal import Spool
from torchkf.radio.solver.refining.dynamics import FIRST_RATE_VARIANCE, ProcessNoise, drifting_places, local_trend
from torchkf.radio.solver.refining.record import RunRecord, StepEvidence, anchors
from torchkf.radio.solver.refining.steppers import CompiledStepper, CoreStepper, Recorded
from torchkf.radio.state import StateLayout

_STILL = 1e-14  # the reference station's variances
DYNAMICS = ("trend", "random-walk", "learned")

Moments = tuple[Tensor, Tensor, Tensor]  # mean and variance (..., step, n), and log-likelihood (..., step)


def check_dynamics(quantities: Sequence[Quantity], dynamics: str, evolution: object) -> None:
    """Refuse dynamics that are unknown, or that have nothing to act on."""
    if dynamics not in DYNAMICS:
        raise InputError(f"dynamics must be learned, trend or random-walk, not '{dynamics}'")
    learned = evolution is not None or dynamics == "learned"
    if learned and (dynamics == "random-walk" or not any(quantity.spatial for quantity in quantities)):
        raise InputError(
            "a learned evolution is a model of the TEC and its rate: it needs --solve tec, and no random-walk dynamics"
        )


def chosen_evolution(
    quantities: Sequence[Quantity], dynamics: str, evolution: nn.Module | str | os.PathLike[str] | None
) -> nn.Module | None:
    """The learned evolution that these options ask for, if any."""
    check_dynamics(quantities, dynamics, evolution)
    if evolution is None and dynamics != "learned":
        return None
    from torchkf.radio.learned.evolution import load_ionosphere

    return load_ionosphere("learned" if evolution is None else evolution)  # type: ignore[arg-type]


class Estimates(NamedTuple):
    """For a run of ``steps``, the ``mean`` (..., step, n) and ``cov`` of the solved state, in the layout's units.

    ``log_likelihood`` (..., step) is that of each step given those before; it comes with filtered estimates.
    """

    steps: slice
    smoothed: bool
    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor | None = None


@dataclass(frozen=True)
class RunOutline:
    """What the second pass needs to know of a sequence, or of a batch of them, apart from its evidence.

    Attributes:
        dt: (..., step) the seconds since the step before, and 0 for the first.
        tick: (...) the usual time between steps.
        extra: (..., step, n) the variance of any jump that came just before the step, in the layout's units.
        reference: the station to which phases are relative.
        stations: those that were ever locked.
    """

    dt: Tensor
    tick: Tensor
    extra: Tensor
    reference: int
    stations: tuple[int, ...]

    @classmethod
    def of(cls, record: RunRecord) -> "RunOutline":
        """That of a record."""
        dt, stations = record.times.diff(prepend=record.times[:1]).to(record.extra), record.locked.any(0).nonzero()
        return cls(
            dt, dt.new_tensor(record.problem.tick), record.extra, record.reference, tuple(stations[:, 0].tolist())
        )


class _Part(NamedTuple):
    """The values at ``places`` of the solved state, or all of them, and their rates."""

    places: Tensor | None
    prior: Gaussian
    process: LocalTrend
    model: StateSpaceModel


class SecondPass:
    """Filters evidence as a `LocalTrend`, in which ``evolution``, if given, takes over the ``spatial`` quantity.

    Its state holds the values in their own units, then their rates per second. Independent ``blocks`` of it are
    filtered one by one.
    """

    def __init__(
        self,
        layout: StateLayout,
        outline: RunOutline,
        noise: ProcessNoise,
        *,
        trends: bool,
        compiled: bool,
        blocks: Sequence[Tensor] | None = None,
        evolution: nn.Module | None = None,
        positions: Tensor | None = None,
    ) -> None:
        self.layout, self.outline = layout, outline
        self.compiled = compiled and evolution is None and outline.dt.ndim == 1
        self.compiled = self.compiled and are_plain([layout.unit], torch.float64) and not torch_is_watching()
        drifting = drifting_places(layout, trends=trends)
        split: Sequence[Tensor | None] = blocks if blocks and self.compiled else [None]
        self.parts = [self._part(index, noise, drifting) for index in split]
        if evolution is not None:
            assert positions is not None
            self.parts = [self.parts[0]._replace(model=self._learned(self.parts[0], evolution, positions))]

    def _part(self, index: Tensor | None, noise: ProcessNoise, drifting: list[int]) -> _Part:
        layout, tick = self.layout, self.outline.tick[..., None]
        still = anchors(layout, self.outline.reference) == torch.arange(layout.size, device=tick.device)
        unit, sigma, (level, rate) = layout.unit, layout.sigma, noise
        if index is not None:
            drifting = torch.isin(index, layout.indices(drifting)).nonzero()[:, 0].tolist()
            still, unit, sigma = still[index], unit[index], sigma[index]
            level, rate = (matrix[index[:, None], index] for matrix in noise)
        rated = layout.indices(drifting)
        first, first_rate = (torch.where(still, _STILL, x) * unit**2 for x in (sigma**2, FIRST_RATE_VARIANCE))
        variance = torch.cat([first.expand(*tick.shape[:-1], -1), first_rate[rated] / tick**2], -1)
        moving, floor = (~still[:, None] & ~still).double(), torch.diag_embed(_STILL * unit**2 / tick * still)
        rate = (rate * moving + floor / tick[..., None] ** 2).index_select(-1, rated).index_select(-2, rated)
        process = local_trend(level * moving + floor, rate, drifting)
        prior = Gaussian.from_variance(torch.zeros_like(variance), variance)
        return _Part(index, prior, process, StateSpaceModel(process, Recorded()))

    def _learned(self, part: _Part, evolution: nn.Module, positions: Tensor) -> StateSpaceModel:
        from torchkf.radio.learned.evolution import attach_ionosphere

        layout, stations, reference = self.layout, self.outline.stations, self.outline.reference
        name = next(name for name, quantity in layout.quantities.items() if quantity.spatial)
        values = layout.index[name][layout.indices([each for each in stations if each != reference])]
        return attach_ionosphere(
            part.model,
            evolution,  # type: ignore[arg-type]
            values=values,
            rates=layout.size + torch.searchsorted(part.process.values, values),
            positions=positions[layout.indices(stations)],
            reference=stations.index(reference),
        )

    def run(
        self,
        evidence: Callable[[slice], StepEvidence],
        runs: Sequence[slice],
        *,
        smooth: bool,
        scratch: Path | None = None,
    ) -> Iterator[Estimates]:
        """Yield the filtered ``runs`` of steps, and then the smoothed ones from the last run to the first.

        Meanwhile the filtered covariances wait in a nameless file in ``scratch``, unless autograd holds them.
        """
        read = lru_cache(1)(lambda start, stop: evidence(slice(start, stop)))
        for each in zip(*(self._run(part, read, runs, smooth, scratch) for part in self.parts), strict=True):
            yield each[0] if len(each) == 1 else self._joined(each)

    def _run(
        self,
        part: _Part,
        read: Callable[[int, int], StepEvidence],
        runs: Sequence[slice],
        smooth: bool,
        scratch: Path | None,
    ) -> Iterator[Estimates]:
        own = slice(None) if part.places is None else part.places
        unit, size, outline = self.layout.unit[own], part.prior.mean.shape[-1], self.outline
        transitions = part.prior, outline.dt, outline.extra[..., own] * unit**2
        stepper = (
            CompiledStepper(part.process, *transitions) if self.compiled else CoreStepper(part.model, *transitions)
        )
        triangles = Triangles(size, unit.device, compiled=self.compiled)
        spool, on_disk = Spool(triangles.length, unit, folder=scratch), len(runs) > 1 and outline.dt.ndim == 1
        kept: list[tuple[Tensor, Tensor | None]] = []

        def evidence(steps: slice) -> StepEvidence:
            return _in_own_units(read(steps.start, steps.stop), own, unit, leading=part is self.parts[0])

        with spool.file:
            for steps in runs:
                means, covs, log_likelihood = stepper.filter(steps, evidence(steps))
                on_disk = on_disk and not covs.requires_grad
                if smooth:
                    kept.append((means, None if on_disk else covs))
                    if on_disk:
                        spool.append(triangles.packed(covs))
                yield Estimates(steps, False, *_in_layout_units(means, covs, unit), log_likelihood)
            for steps in reversed(runs) if smooth else ():
                means, held = kept.pop()
                covs = triangles.unpacked(spool.read(steps)) if held is None else held
                smoothed = stepper.smooth(steps, means, covs, partial(evidence, steps))
                yield Estimates(steps, True, *_in_layout_units(*smoothed, unit))

    def _joined(self, each: Sequence[Estimates]) -> Estimates:
        count, size = len(each[0].mean), self.layout.size
        mean, cov = self.layout.unit.new_zeros(count, size), self.layout.unit.new_zeros(count, size, size)
        for (index, *_), found in zip(self.parts, each, strict=True):
            assert index is not None
            mean[:, index], cov[:, index[:, None], index] = found.mean, found.cov
        terms = [found.log_likelihood for found in each if found.log_likelihood is not None]
        return each[0]._replace(mean=mean, cov=cov, log_likelihood=torch.stack(terms).sum(0) if terms else None)


def _in_own_units(evidence: StepEvidence, own: Tensor | slice, unit: Tensor, *, leading: bool) -> StepEvidence:
    """The ``leading`` part takes the terms of the likelihood that depend on no state."""
    matrix, vector, misfit, _, log_det = evidence.information
    matrix = matrix if isinstance(own, slice) else matrix[:, own[:, None], own]
    terms = Information(
        matrix / torch.outer(unit, unit), vector[..., own] / unit, misfit * leading, 0.0, log_det * leading
    )
    return StepEvidence(evidence.state[..., own] * unit, terms, evidence.noise)


def _in_layout_units(means: Tensor, covs: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    size = len(unit)
    return means[..., :size] / unit, covs[..., :size, :size] / torch.outer(unit, unit)
