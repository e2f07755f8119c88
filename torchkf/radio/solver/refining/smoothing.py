"""The second pass: the linear filter and smoother on the evidence that locking on has left."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.filters.compiled.eligibility import are_plain, need_gradient, torch_is_watching
from torchkf.models import Gaussian, StateSpaceModel
from torchkf.radio.jones.term import Quantity
from torchkf.radio.solver.journal import Spool
from torchkf.radio.solver.refining.dynamics import FIRST_RATE_VARIANCE, ProcessNoise, drifting_places, local_trend
from torchkf.radio.solver.refining.record import Evidence, Record, anchors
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


def fallen_back(learned: Moments, classical: Moments) -> tuple[Moments, Tensor]:
    """The learned estimates where the innovations favour them, else the classical; and the share (..., step)."""
    from torchkf.radio.learned.fallback import blend, learned_share

    share = learned_share(learned[2], classical[2])
    mean, variance = blend(share, learned[:2], classical[:2])
    return (mean, variance, torch.where(share > 0, classical[2].lerp(learned[2], share), classical[2])), share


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
class Timeline:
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
    def of(cls, record: Record) -> "Timeline":
        """That of a record."""
        dt, stations = record.times.diff(prepend=record.times[:1]).to(record.extra), record.locked.any(0).nonzero()
        return cls(
            dt, dt.new_tensor(record.problem.tick), record.extra, record.reference, tuple(stations[:, 0].tolist())
        )


class SecondPass:
    """Filters evidence as a `LocalTrend`, in which ``evolution``, if given, takes over the ``spatial`` quantity.

    Its state holds the values in their own units, then their rates per second.
    """

    def __init__(
        self,
        layout: StateLayout,
        timeline: Timeline,
        noise: ProcessNoise,
        *,
        trends: bool,
        compiled: bool,
        evolution: nn.Module | None = None,
        positions: Tensor | None = None,
    ) -> None:
        self.layout, self.timeline, unit, tick = layout, timeline, layout.unit, timeline.tick[..., None]
        places = drifting_places(layout, trends=trends)
        self.drifting = drifting = layout.indices(places)
        still = anchors(layout, timeline.reference) == torch.arange(layout.size, device=unit.device)
        first, first_rate = (torch.where(still, _STILL, x) * unit**2 for x in (layout.sigma**2, FIRST_RATE_VARIANCE))
        variance = torch.cat([first.expand(*tick.shape[:-1], -1), first_rate[drifting] / tick**2], -1)
        self.prior = Gaussian.from_variance(torch.zeros_like(variance), variance)
        moving, floor = (~still[:, None] & ~still).double(), torch.diag_embed(_STILL * unit**2 / tick)
        rate = noise.rate * moving + floor / tick[..., None] ** 2 * still
        rate = rate.index_select(-1, drifting).index_select(-2, drifting)
        self.process = local_trend(noise.level * moving + floor * still, rate, places)
        self.model = StateSpaceModel(self.process, Recorded())
        if evolution is not None:
            assert positions is not None
            self.model = self._learned(evolution, positions)
        self.compiled = compiled and evolution is None and are_plain([unit], torch.float64) and not torch_is_watching()
        self.compiled = self.compiled and not need_gradient(noise) and timeline.dt.ndim == 1

    def _learned(self, evolution: nn.Module, positions: Tensor) -> StateSpaceModel:
        from torchkf.radio.learned.evolution import attach_ionosphere

        layout, stations, reference = self.layout, self.timeline.stations, self.timeline.reference
        name = next(name for name, quantity in layout.quantities.items() if quantity.spatial)
        values = layout.index[name][layout.indices([each for each in stations if each != reference])]
        return attach_ionosphere(
            self.model,
            evolution,  # type: ignore[arg-type]
            values=values,
            rates=layout.size + torch.searchsorted(self.drifting, values),
            positions=positions[layout.indices(stations)],
            reference=stations.index(reference),
        )

    def run(
        self, evidence: Callable[[slice], Evidence], runs: Sequence[slice], *, smooth: bool, scratch: Path | None = None
    ) -> Iterator[Estimates]:
        """Yield the filtered ``runs`` of steps, and then the smoothed ones from the last run to the first.

        With more than one run, the filtered covariances wait in a nameless file in ``scratch``.
        """
        unit, size, timeline = self.layout.unit, self.prior.mean.shape[-1], self.timeline
        leaps = self.prior, timeline.dt, timeline.extra * unit**2
        stepper = CompiledStepper(self.process, *leaps) if self.compiled else CoreStepper(self.model, *leaps)
        means, spool = [], Spool(size * size, unit, folder=scratch)
        with spool.file:
            for steps in runs:
                mean, covs, log_likelihood = stepper.filter(steps, self._in_own_units(evidence(steps)))
                means.append(mean)
                if smooth and steps is not runs[-1]:
                    spool.append(covs)
                yield self._estimates(steps, False, mean, covs)._replace(log_likelihood=log_likelihood)
            for steps in reversed(runs) if smooth else ():
                covs = covs if steps is runs[-1] else spool.read(steps).view(-1, size, size)
                yield self._estimates(steps, True, *stepper.smooth(steps, means.pop(), covs))

    def _in_own_units(self, evidence: Evidence) -> Evidence:
        terms, unit = evidence.information, self.layout.unit
        terms = terms._replace(matrix=terms.matrix / torch.outer(unit, unit), vector=terms.vector / unit)
        return Evidence(evidence.state * unit, terms, evidence.noise)

    def _estimates(self, steps: slice, smoothed: bool, means: Tensor, covs: Tensor) -> Estimates:
        unit, size = self.layout.unit, self.layout.size
        return Estimates(steps, smoothed, means[..., :size] / unit, covs[..., :size, :size] / torch.outer(unit, unit))
