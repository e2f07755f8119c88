"""The linear filter and smoother on the recorded evidence."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.models import Gaussian, StateSpaceModel
from torchkf.radio.solver.journal import Spool
from torchkf.radio.solver.refining.dynamics import FIRST_RATE_VARIANCE, LocalTrend, drifts
from torchkf.radio.solver.refining.record import Evidence, Record
from torchkf.radio.solver.refining.steppers import CompiledStepper, CoreStepper, Recorded
from torchkf.radio.solver.refining.tuning import tune

_STILL = 1e-14  # the reference station's variances


class Estimates(NamedTuple):
    """For a run of ``steps``, the ``mean`` (step, n) and ``cov`` of the solved state, in the layout's units."""

    steps: slice
    smoothed: bool
    mean: Tensor
    cov: Tensor


class SecondPass:
    """Filters a `Record` with fitted process noise, or with a learned model of the TEC from ``checkpoint``.

    Its state holds the values in their own units, then their rates per second.
    """

    def __init__(
        self, record: Record, *, trends: bool, checkpoint: str | os.PathLike[str] | None, scratch: Path | None
    ) -> None:
        self.record, self.scratch, layout, tick = record, scratch, record.layout, record.problem.tick
        self.level, self.rate = tune(record, trends=trends)
        chosen = [layout.index[name].flatten() for name, part in layout.quantities.items() if trends and drifts(part)]
        drifting = torch.cat([layout.station[:0], *chosen])
        still = record.anchor == torch.arange(layout.size, device=drifting.device)
        level, rate, first, first_rate = (
            torch.where(still, _STILL, variance) * layout.unit**2
            for variance in (self.level, self.rate, layout.sigma**2, FIRST_RATE_VARIANCE)
        )
        variance = torch.cat([first, first_rate[drifting] / tick**2])
        self.prior = Gaussian.from_variance(torch.zeros_like(variance), variance)
        self.process = LocalTrend(level / tick, rate[drifting] / tick**3, drifting)
        model = StateSpaceModel(self.process, Recorded())
        self.model = model if checkpoint is None else self._learned(model, checkpoint, drifting)
        self.compiled = record.problem.compiled and checkpoint is None

    def _learned(self, model: StateSpaceModel, path: str | os.PathLike[str], drifting: Tensor) -> StateSpaceModel:
        from torchkf.radio.learned.evolution import attach_ionosphere

        record, layout = self.record, self.record.layout
        stations = record.locked.any(0).nonzero()[:, 0]
        values = layout.index["tec"][stations[stations != record.reference]]
        return attach_ionosphere(
            model,
            path,
            values=values,
            rates=layout.size + torch.searchsorted(drifting, values),
            positions=record.problem.observation.positions[stations],
            reference=stations.tolist().index(record.reference),
        )

    def run(self, *, smooth: bool) -> Iterator[Estimates]:
        """Yield the filtered steps, and then the smoothed ones from the last run to the first."""
        record, unit, size = self.record, self.record.layout.unit, len(self.prior.mean)
        leaps = self.prior, record.times.diff(prepend=record.times[:1]), record.extra * unit**2
        stepper = CompiledStepper(self.process, *leaps) if self.compiled else CoreStepper(self.model, *leaps)
        means, spool = unit.new_zeros(len(record), size), Spool(size * size, unit, folder=self.scratch)
        with spool.file, torch.no_grad():
            for steps in record.runs:
                means[steps], covs = stepper.filter(steps, self._in_own_units(record[steps]))
                if smooth:
                    spool.append(covs)
                yield self._estimates(steps, False, means[steps], covs)
            for steps in reversed(record.runs) if smooth else ():
                covs = spool.read(steps).view(-1, size, size)
                stepper.smooth(steps, means[steps], covs)
                yield self._estimates(steps, True, means[steps], covs)

    def _in_own_units(self, evidence: Evidence) -> Evidence:
        terms, unit = evidence.information, self.record.layout.unit
        terms = terms._replace(matrix=terms.matrix / torch.outer(unit, unit), vector=terms.vector / unit)
        return Evidence(evidence.state * unit, terms, evidence.noise)

    def _estimates(self, steps: slice, smoothed: bool, means: Tensor, covs: Tensor) -> Estimates:
        unit, size = self.record.layout.unit, self.record.layout.size
        return Estimates(steps, smoothed, means[:, :size] / unit, covs[:, :size, :size] / torch.outer(unit, unit))
