"""The linear filter and smoother on the recorded evidence."""

import os
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torchkf.filters import ExtendedKalmanFilter
from torchkf.linalg.covariance import Dense
from torchkf.models import Gaussian, Information, StateSpaceModel, StructuredObservation
from torchkf.radio.solver.journal import Spool
from torchkf.radio.solver.refining.dynamics import FIRST_RATE_VARIANCE, LocalTrend, drifts
from torchkf.radio.solver.refining.record import Evidence, Record
from torchkf.radio.solver.refining.trend_filter import TrendFilter
from torchkf.radio.solver.refining.tuning import tune

_STILL = 1e-14  # the reference station's variances


class Recorded(StructuredObservation):
    """`Evidence` on the first elements of a state, which holds them multiplied by ``unit`` (n,)."""

    def __init__(self, unit: Tensor) -> None:
        super().__init__()
        self.unit = unit

    def information(self, state: Tensor, y: Evidence) -> Information:
        size, rest = len(self.unit), len(state) - len(self.unit)
        terms = y.information.shifted(state[:size] / self.unit - y.state)
        matrix = torch.nn.functional.pad(terms.matrix / torch.outer(self.unit, self.unit), (0, rest, 0, rest))
        matrix.diagonal().mul_(1 + 1e-12)  # keeps round-off from making it indefinite
        return terms._replace(matrix=matrix, vector=torch.nn.functional.pad(terms.vector / self.unit, (0, rest)))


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
        model = StateSpaceModel(LocalTrend(level / tick, rate[drifting] / tick**3, drifting), Recorded(layout.unit))
        self.model = model if checkpoint is None else self._learned(model, checkpoint, drifting)
        general = ExtendedKalmanFilter(self.model, form="standard", validate=False)
        self.filter: ExtendedKalmanFilter | TrendFilter = TrendFilter(model) if checkpoint is None else general

    def _learned(self, model: StateSpaceModel, path: str | os.PathLike[str], drifting: Tensor) -> StateSpaceModel:
        from torchkf.radio.learned import attach_ionosphere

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

    def run(self, *, smooth: bool) -> Iterator[tuple[int, bool, Evidence, Tensor, Tensor]]:
        """Yield the step, whether it is smoothed, its evidence, and the mean and covariance in the layout's units.

        The filtered steps come first, and then the smoothed ones from the last to the first.
        """
        record, belief, memories = self.record, self.prior, []
        size = len(belief.mean)
        spool = Spool([(size,), (size, size)], belief.mean, folder=self.scratch)
        with spool.file, torch.no_grad():
            for step, evidence in enumerate(record):
                if step:
                    belief = self.filter.predict(belief, **self._leap(step, evidence))
                belief = self.filter.update(belief, evidence)
                if smooth:
                    spool.append([belief.mean, belief.cov])
                    memories.append(belief.memory)
                yield step, False, evidence, *self._moments(belief)
            for step in reversed(range(len(record))) if smooth else ():
                if step < len(record) - 1:
                    mean, cov = spool.read(step)
                    filtered = Gaussian.of(mean, Dense(cov), None, memories[step])
                    belief = self.filter.smooth_step(filtered, belief, **self._leap(step + 1, evidence))
                evidence = record[step]
                yield step, True, evidence, *self._moments(belief)

    def _leap(self, step: int, evidence: Evidence) -> dict:
        """The arguments of the prediction that arrives at this step."""
        extra, unit = None, self.record.layout.unit
        if evidence.extra.any():
            extra = torch.diag(torch.nn.functional.pad(evidence.extra * unit**2, (0, len(self.prior.mean) - len(unit))))
        return {"dt": float(self.record.times[step] - self.record.times[step - 1]), "extra_noise": extra}

    def _moments(self, belief: Gaussian) -> tuple[Tensor, Tensor]:
        unit = self.record.layout.unit
        return belief.mean[: len(unit)] / unit, belief.cov[: len(unit), : len(unit)] / torch.outer(unit, unit)
