"""The last run of the filter, with a state for each lasting fault, and the smoother after it."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch

from torchkf.filters.sweep import Adjoint, Sweep
from torchkf.models import Gaussian
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.editing import Setup, clock_prior
from torchkf.vlbi.estimation.faults import Kind, days_since
from torchkf.vlbi.estimation.scan_filter import SessionModel
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.model.reduction import Reduced
from torchkf.vlbi.solution import Estimated

# A break's size has been subtracted; these let the filter forget the clock there, and some of its rate.
_BREAK_PS = 2000.0
_BREAK_RATE_PS = 1000.0


@dataclass(frozen=True)
class States:
    """The lasting states (T, n) at every epoch, with the faults' sizes added back."""

    layout: ParameterLayout
    forward: Estimated
    smoothed: Estimated  # a twin's weather is here the whole, and not its difference from its neighbour's
    clocks: Estimated  # (T, S) from the reference clock
    residuals: Estimated  # (M,)
    mean_nis: float


def full_layout(data: Reduced, setup: Setup, *, sources: bool, velocities: bool) -> ParameterLayout:
    """The editing's states, and those of baseline offsets, free sources and, if asked for, velocities."""
    free = range(len(data.session.sources)) if sources else [source for (source,) in setup.edits.of(Kind.SOURCE)]
    baselines = list(setup.edits.of(Kind.BASELINE))
    return ParameterLayout(data.leaders, baselines=baselines, sources=free, velocities=velocities)


class FinalModel(SessionModel):
    """A session under the editing of ``setup``. ``positions`` are the stations' prior sigmas (S, 3).

    Attributes:
        delays: (M,) less the faults.
        sizes: (n,) of the constant faults, which the states are then corrections to.
        mean, sigma: (n,) the prior of a session that stands alone.
    """

    def __init__(
        self, data: Reduced, layout: ParameterLayout, setup: Setup, positions: np.ndarray, device: torch.device
    ) -> None:
        super().__init__(data, layout, device)
        self.setup, self.delays = setup, data.residual - setup.edits.effect(data)
        anchor, ut1_only = priors.busiest_station(data), priors.is_ut1_only(data.session)
        sizes, sigma = np.zeros(layout.size), priors.prior_sigmas(layout, positions, anchor=anchor, ut1_only=ut1_only)
        for (station,), (size, _) in setup.edits.of(Kind.STATION).items():
            sizes[layout.position[station]], sigma[layout.position[station]] = size, priors.FREE_POSITION_MM
        for (source,), (size, _) in setup.edits.of(Kind.SOURCE).items():
            states = layout.source[layout.sources.index(source)]
            sizes[states], sigma[states] = size, priors.FREE_SOURCE_MAS
        sizes[layout.baseline] = [size[0] for size, _ in setup.edits.of(Kind.BASELINE).values()]
        self.sizes, self.mean, self.sigma = sizes, clock_prior(layout, setup), sigma
        self._steps, self._shocks = _breaks(data, layout, setup)

    def run(self, prior: Gaussian, *, keep_cov: bool = False) -> Sweep:
        """The forward pass."""
        return self.filter(self.setup.noise, self.delays, self.setup.edits.used, prior, self._shocks, keep_cov=keep_cov)

    def smooth(self, run: Sweep, reference: int, later: Adjoint | None = None) -> tuple[States, Adjoint]:
        """The states, with clocks from that of station ``reference``; and what the data say to an earlier session."""
        data, layout = self.data, self.layout
        subtracted = (self.sizes + self._steps)[:, : layout.lasting]
        beliefs, residuals = run.smooth(later)
        mean, cov = beliefs.mean.cpu().numpy(), beliefs.cov.cpu().numpy()
        # The passing states are noise, and stay in the residuals.
        fit = np.einsum("mn,mn->m", self.H[:, : layout.lasting], mean[data.epoch])
        mean = mean + subtracted
        smoothed = _estimated(mean.copy(), np.einsum("tii->ti", cov))
        for weather in (layout.wet, layout.gradient):
            twins, neighbours = weather[layout.twins], weather[layout.leaders[layout.twins]]
            smoothed.value[:, twins], smoothed.sigma[:, twins] = _combined(mean, cov, twins, neighbours, 1)
        states = States(
            layout,
            _estimated(run.mean.cpu().numpy() + subtracted, run.variance.cpu().numpy()),
            smoothed,
            _combined(mean, cov, layout.clock, layout.clock[[reference]], -1),
            _estimated(self.delays - fit, self.setup.noise.scatter_variance(data)),
            float(run.misfit) / int(self.setup.edits.used.sum()),
        )
        return states, residuals.first


def _combined(mean: np.ndarray, cov: np.ndarray, first: np.ndarray, second: np.ndarray, sign: int) -> Estimated:
    """The sums or the differences of two sets of states."""
    variance = cov[:, first, first] + cov[:, second, second] + 2 * sign * cov[:, first, second]
    return _estimated(mean[:, first] + sign * mean[:, second], variance)


def _breaks(data: Reduced, layout: ParameterLayout, setup: Setup) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """What the breaks have added to the clocks (T, n), and the variances (n,) that open a clock at each."""
    added = np.zeros((len(data.epochs.seconds), layout.size))
    shocks: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(layout.size))
    for (station, epoch), (size, _) in setup.edits.of(Kind.BREAK).items():
        added[epoch:, layout.clock[station]] += size
        shocks[epoch][[layout.clock[station], layout.clock_rate[station]]] += _BREAK_PS**2, _BREAK_RATE_PS**2
    for (station, epoch), (size, _) in setup.edits.of(Kind.RATE_BREAK).items():
        added[:, layout.clock[station]] += size * days_since(data, epoch)
        shocks[epoch][layout.clock_rate[station]] += priors.FREE_CLOCK_RATE_PS**2
    return added, dict(shocks)


def _estimated(mean: np.ndarray, variance: np.ndarray) -> Estimated:
    return Estimated(mean, np.sqrt(np.maximum(variance, 0)))
