"""The causal filter's state, and its decisions at each scan."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf.filters import KalmanFilter, absorb
from torchkf.linalg import Diagonal
from torchkf.models import Gaussian, Information, LocalTrend, StateSpaceModel
from torchkf.vlbi.ambiguities import Ambiguities, is_belied, mending_change, rounded_steps
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.carrying import Ending, carry
from torchkf.vlbi.estimation.clock_watch import ClockWatch
from torchkf.vlbi.estimation.faults import Kind
from torchkf.vlbi.estimation.noise import TYPICAL_STATION, NoiseLevels
from torchkf.vlbi.estimation.receivers import Receivers
from torchkf.vlbi.estimation.rough_clocks import RoughClocks
from torchkf.vlbi.estimation.screening import screen_scan
from torchkf.vlbi.estimation.states import ParameterLayout

_CLOCK_RATE_PS = 1e6  # a day
_LEARNING_RATE = 0.02
_SHARP_PS = 700.0  # a delay that fits a vaguer prediction says little of its clock
_UNSTEADY = 8.0  # typical variances that each relapse of a clock adds to its random walk
_LOCK_MEMORY = 20  # scans


class Scan(NamedTuple):
    """One epoch's delays less the a priori; ``seconds`` count from the day of the session's first scan."""

    seconds: float
    y: np.ndarray  # (m,) ps
    H: np.ndarray  # (m, n)
    variance: np.ndarray  # (m,) with the typical added noise
    pair: np.ndarray  # (m, 2)
    ambiguities: Ambiguities | None


class ScanTracker:
    """One belief, carried from scan to scan. ``positions`` are the stations' prior sigmas (S, 3)."""

    def __init__(self, positions: np.ndarray, leaders: np.ndarray, *, ut1_only: bool, device: torch.device) -> None:
        stations, layout = len(positions), ParameterLayout(leaders)
        self.layout, self.positions, self.ut1_only, self.device = layout, positions.copy(), ut1_only, device
        noise = self.tensor(NoiseLevels.typical(leaders).process_shares(layout).sum(axis=1))
        indices = (part.ravel().tolist() for part in (layout.integrals, layout.rates))
        process = LocalTrend(noise, *indices, white=layout.passing.ravel().tolist(), exact=False)
        # Each scan brings its own observation matrix and noise. A kernel would be compiled for each of their heights.
        model = StateSpaceModel(process, 1.0, observation_noise=1.0)
        self.filter = KalmanFilter(model, "standard", validate=False, compiled=False)
        self.belief: Gaussian
        self.seconds = -np.inf
        self.clocks, self.receivers = ClockWatch.of(stations), Receivers.unknown(stations)
        self.rough = RoughClocks.unknown(stations)
        self.noise_scale = np.full(stations, 2.0)  # cautious at first, since a wrong rejection is hard to undo
        self.bad_stations = np.zeros(stations, dtype=bool)
        self.rejected, self.restarts = 0.0, 0  # the recent share of rejected delays; how often lock was lost
        self.sums = np.zeros(4)  # of the delays in use: their number, NIS, weights and weighted squares

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64).to(self.device)

    def start(self, seconds: float, anchor: int) -> None:
        """Know nothing at this time, but that the clock of station ``anchor`` is right."""
        self.seconds = seconds
        sigma = priors.prior_sigmas(self.layout, self.positions, anchor=anchor, ut1_only=self.ut1_only)
        sigma[np.delete(self.layout.clock_rate, anchor)] = _CLOCK_RATE_PS
        self.belief = Gaussian.from_variance(self.tensor(0 * sigma), self.tensor(sigma**2))
        self.clocks.forget(seconds)
        self.rough = RoughClocks.unknown(len(self.positions))
        self.clocks.last_good[anchor] = seconds

    def inherit(self, ending: Ending, mjd: float, stations: dict[str, int]) -> None:
        """After `start`, take what an earlier session knew."""
        self.belief = carry(ending, self.belief, self.layout, mjd, stations, ut1_only=self.ut1_only)[0]

    def take(self, scan: Scan) -> np.ndarray | None:
        """Predict to the scan, resolve and screen it, and update. Returns its ambiguities (m, 2), if it has any."""
        if self.rejected > 0.5:
            self._restart(scan)
        days, wander = (scan.seconds - self.seconds) / 86400, np.zeros(self.layout.size)
        wander[self.layout.clock] = _UNSTEADY * TYPICAL_STATION["clock"] * days * self.clocks.relapses
        extra = Diagonal(self.tensor(wander)) if wander.any() else None
        self.belief = self.filter.predict(self.belief, dt=days, extra_noise=extra)
        self.seconds, signs, ambiguities = scan.seconds, scan.H[:, self.layout.clock], scan.ambiguities
        if ambiguities is not None:
            ambiguities, added = ambiguities.changed(self.receivers.resolve(ambiguities, scan.pair) - ambiguities.count)
            scan = scan._replace(y=scan.y + 1e12 * added)
        linked = self._acquire_clocks(scan, signs)
        variance = scan.variance * (np.abs(signs) @ self.noise_scale / 2)
        y, H, variance, signs = scan.y[linked], scan.H[linked], variance[linked], signs[linked]
        innovation, cov = self._innovation(y, H, variance)
        if ambiguities is not None:
            change = np.zeros_like(ambiguities.count)
            change[linked] = self._mend(ambiguities[linked], scan.pair[linked], y, innovation, cov.diagonal())
            ambiguities, added = ambiguities.changed(change)
            self.receivers.learn(ambiguities, scan.pair)
            y, innovation = y + 1e12 * added[linked], innovation + 1e12 * added[linked]
        screened = screen_scan(innovation, cov, signs, self.clocks.strikes)
        if (reset := self.clocks.judge(self.seconds, screened.jumps, self._clock_states())) is not None:
            self._move_clock(*reset)
            screened = screen_scan(*self._innovation(y, H, variance), signs, self.clocks.strikes)
        tested = screened.kept & (cov.diagonal() < _SHARP_PS**2 + 4 * variance)
        self.clocks.count(self.seconds, *(signs[rows].any(axis=0) for rows in (slice(None), screened.kept, tested)))
        self.rejected += (1 - screened.kept.sum() / len(scan.y) - self.rejected) / _LOCK_MEMORY
        if screened.kept.any():
            self._update(*(part[screened.kept] for part in (y, H, variance, signs)))
            self._free_bad_station()
            self.clocks.measure(self.seconds, self._clock_states())
        return None if ambiguities is None else ambiguities.count

    def move(self, change: np.ndarray) -> None:
        """Add (n,) to the mean."""
        self.belief = Gaussian.of(self.belief.mean + self.tensor(change), self.belief.spread)

    def free_earth_orientation(self) -> None:
        """Forget all of it, as after a start that held the pole and nutation."""
        sigma = priors.prior_sigmas(self.layout, self.positions, anchor=0, ut1_only=False)
        sigma *= np.isin(np.arange(len(sigma)), [*self.layout.eop, *self.layout.eop_rate])
        self.belief = self.filter.predict(self.belief, dt=0.0, extra_noise=Diagonal(self.tensor(sigma**2)))

    def _restart(self, scan: Scan) -> None:
        """An error taken in while the prior was wide makes all good data fail. If it recurs, a station is far off."""
        if self.restarts:
            self.positions = np.minimum(10 * self.positions, priors.FREE_POSITION_MM)
        self.rejected, self.restarts, self.bad_stations[:] = 0.0, self.restarts + 1, False
        self.start(scan.seconds, int(scan.pair[0, 0]))

    def _mend(
        self, ambiguities: Ambiguities, pair: np.ndarray, y: np.ndarray, innovation: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The changes of the counts (m, 2) that the prediction asks for.

        Only running clocks may overrule a clear single-band delay. One that leaves X band in doubt needs no more than
        rough clocks to decide.
        """
        step, misfit = 1e12 * ambiguities.step, self.receivers.misfit(ambiguities, pair)
        change = mending_change(innovation, variance, step, misfit)
        change[is_belied(misfit + change).any(axis=1) & ~self.clocks.running[pair].all(axis=1)] = 0
        if ambiguities.automatic:
            steady = np.where(self.clocks.running & (self.clocks.strikes == 0), self._clock_states()[:, 0], np.nan)
            rough = rounded_steps(self.rough.errors(self.seconds, y, pair, steady), step[:, 0])
            change[:, 0] += rough * (~change.any(axis=1) & ~is_belied(misfit[:, 0] + rough))
            self.rough.note(self.seconds, y + (change * step).sum(axis=1), pair, steady)
        return change

    def _acquire_clocks(self, scan: Scan, signs: np.ndarray) -> np.ndarray:
        """Start each new clock from its delays to running ones. Returns the delays (m,) between running clocks."""
        while True:
            new = np.isnan(self.clocks.last_good) & (signs != 0)
            linking = new & (new.sum(axis=1, keepdims=True) == 1)
            if not linking.any():
                return ~new.any(axis=1)
            station = int(linking.sum(axis=0).argmax())
            offsets = signs[:, station] * (scan.y - scan.H @ self.belief.mean.cpu().numpy())
            self._move_clock(station, float(np.median(offsets[linking[:, station]])))
            self.clocks.last_good[station] = scan.seconds

    def _move_clock(self, station: int, size: float, drift: float | None = None) -> None:
        change, noise = np.zeros((2, self.layout.size))
        change[self.layout.clock[station]] = size
        noise[self.layout.clock[station]] = priors.FREE_CLOCK_PS**2
        if drift is not None:
            noise[self.layout.clock_rate[station]] = _CLOCK_RATE_PS**2 + drift**2
            noise[self.layout.wet[station]] = priors.WET_MM**2
        self.move(change)
        self.belief = self.filter.predict(self.belief, dt=0.0, extra_noise=Diagonal(self.tensor(noise)))

    def _clock_states(self) -> np.ndarray:
        return self.belief.mean.cpu().numpy()[np.column_stack([self.layout.clock, self.layout.clock_rate])]

    def _innovation(self, y: np.ndarray, H: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, cov = self.belief.mean.cpu().numpy(), self.belief.cov.cpu().numpy()
        return y - H @ mean, H @ cov @ H.T + np.diag(variance)

    def _update(self, y: np.ndarray, H: np.ndarray, variance: np.ndarray, signs: np.ndarray) -> None:
        noise = Diagonal(self.tensor(variance))
        step = self.filter.assimilate(self.belief, self.tensor(y), observation=self.tensor(H), observation_noise=noise)
        self.belief = step.belief
        residual = y - H @ self.belief.mean.cpu().numpy()
        self.sums += len(y), float(step.nis), (1 / variance).sum(), (residual**2 / variance).sum()
        # Each station's noise follows the likelihood's slope, a small step a scan.
        redundancy = 1 - np.einsum("mi,mi->m", H @ self.belief.cov.cpu().numpy(), H) / variance
        ends = np.abs(signs)
        slope = (residual**2 / variance - redundancy) @ ends / np.sqrt(np.maximum(ends.sum(axis=0), 1))
        self.noise_scale = np.maximum(self.noise_scale * np.exp(_LEARNING_RATE * slope), 0.5)

    def _free_bad_station(self) -> None:
        """A position is constant, so its prior can be taken back exactly, as negative information."""
        offsets = self.belief.mean.cpu().numpy()[self.layout.position]
        misfit = ((offsets / self.positions) ** 2).sum(axis=1) * ~self.bad_stations
        station = int(misfit.argmax())
        if misfit[station] > Kind.STATION.threshold and self.bad_stations.sum() < len(misfit) // 2:
            change = np.zeros(self.layout.size)
            change[self.layout.position[station]] = priors.FREE_POSITION_MM**-2 - self.positions[station] ** -2
            matrix = self.tensor(change).diag()
            self.belief = absorb(self.belief, Information(matrix, -matrix @ self.belief.mean)).belief
            self.bad_stations[station] = True
