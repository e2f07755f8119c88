"""The causal filter's state, and its decisions at each scan."""

from typing import NamedTuple

import numpy as np
import torch

from torchkf.filters import absorb
from torchkf.models import Gaussian, Information
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.dynamics import Dynamics
from torchkf.vlbi.estimation.faults import Kind
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.screening import ScreenedScan, screen_scan
from torchkf.vlbi.estimation.states import ParameterLayout

_STRIKES = 2  # scans in a row that a station must fail before the next failure is a break
_CLOCK_RATE_PS = 1e6  # a day
_LEARNING_RATE = 0.02
_LOCK_MEMORY = 20  # scans


class Scan(NamedTuple):
    """One epoch's delays less the a priori; ``seconds`` count from the day of the first scan."""

    seconds: float
    y: np.ndarray  # (m,) ps
    H: np.ndarray  # (m, n)
    variance: np.ndarray  # (m,) with the typical added noise


class Jump(NamedTuple):
    """A station's failed scan: when, its last good one, and the size and sigma in ps."""

    station: int
    seconds: float
    last_good: float
    size: float
    sigma: float


class ScanTracker:
    """One belief, carried from scan to scan. ``positions`` are the stations' prior sigmas (S, 3)."""

    def __init__(self, positions: np.ndarray, leaders: np.ndarray, *, ut1_only: bool, device: torch.device) -> None:
        stations = len(positions)
        self.layout, self.positions, self.ut1_only = ParameterLayout(leaders), positions.copy(), ut1_only
        self.dynamics = Dynamics(self.layout, NoiseLevels.typical(leaders), device)
        self.belief: Gaussian
        self.seconds, self.anchor = -np.inf, -1
        self.last_good = np.full(stations, np.nan)
        self.strikes = np.zeros(stations, dtype=int)
        self.noise_scale = np.full(stations, 2.0)  # cautious at first, since a wrong rejection is hard to undo
        self.first_failure: dict[int, Jump] = {}
        self.breaks: list[Jump] = []
        self.bad_stations: list[int] = []
        self.rejected, self.restarts = 0.0, 0  # the recent share of rejected delays; how often lock was lost
        self.sums = dict.fromkeys(("used", "nis", "weight", "squares"), 0.0)

    def take(self, scan: Scan) -> Gaussian:
        """Predict to the scan, screen it, and update."""
        signs = scan.H[:, self.layout.clock]
        if self.rejected > 0.5:
            self._forget()
        if self.anchor < 0:
            self._start(scan.seconds, int(signs[0].argmin()))
        self.belief = self.dynamics.predict(self.belief, (scan.seconds - self.seconds) / 86400)
        self.seconds = scan.seconds
        linked = self._acquire_clocks(scan, signs)
        variance = scan.variance * (np.abs(signs) @ self.noise_scale / 2)
        y, H, variance, signs = scan.y[linked], scan.H[linked], variance[linked], signs[linked]
        verdict = self._screen(y, H, variance, signs)
        if broken := [station for station in verdict.jumps if self.strikes[station] >= _STRIKES]:
            self._break(broken[0], *verdict.jumps[broken[0]])
            verdict = self._screen(y, H, variance, signs)
        self._count_strikes(verdict, signs)
        self.rejected += (1 - verdict.kept.sum() / len(scan.y) - self.rejected) / _LOCK_MEMORY
        if verdict.kept.any():
            self._update(*(part[verdict.kept] for part in (y, H, variance, signs)))
            self._free_bad_station()
        return self.belief

    def _forget(self) -> None:
        """An error taken in while the prior was wide makes all good data fail. If it recurs, a station is far off."""
        if self.restarts:
            self.positions = np.minimum(10 * self.positions, priors.FREE_POSITION_MM)
        self.anchor, self.rejected, self.restarts, self.bad_stations = -1, 0.0, self.restarts + 1, []
        self.last_good[:], self.strikes[:] = np.nan, 0

    def _start(self, seconds: float, anchor: int) -> None:
        sigma = priors.prior_sigmas(self.layout, self.positions, anchor=anchor, ut1_only=self.ut1_only)
        sigma[np.delete(self.layout.clock_rate, anchor)] = _CLOCK_RATE_PS
        self.belief = self.dynamics.prior(np.zeros_like(sigma), sigma)
        self.seconds, self.anchor, self.last_good[anchor] = seconds, anchor, seconds

    def _acquire_clocks(self, scan: Scan, signs: np.ndarray) -> np.ndarray:
        """Start each new clock from its delays to running ones. Returns the delays (m,) between running clocks."""
        while True:
            new = np.isnan(self.last_good) & (signs != 0)
            linking = new & (new.sum(axis=1, keepdims=True) == 1)
            if not linking.any():
                return ~new.any(axis=1)
            station = int(linking.sum(axis=0).argmax())
            offsets = signs[:, station] * (scan.y - scan.H @ self.belief.mean.cpu().numpy())
            self._move_clock(station, float(np.median(offsets[linking[:, station]])), priors.FREE_CLOCK_PS, 0.0)
            self.last_good[station] = scan.seconds

    def _move_clock(self, station: int, size: float, sigma: float, rate_sigma: float) -> None:
        move, noise = np.zeros((2, self.layout.size))
        move[self.layout.clock[station]] = size
        noise[[self.layout.clock[station], self.layout.clock_rate[station]]] = sigma**2, rate_sigma**2
        moved = Gaussian(self.belief.mean + self.dynamics.tensor(move), self.belief.cov)
        self.belief = self.dynamics.predict(moved, 0.0, noise)

    def _screen(self, y: np.ndarray, H: np.ndarray, variance: np.ndarray, signs: np.ndarray) -> ScreenedScan:
        mean, cov = self.belief.mean.cpu().numpy(), self.belief.cov.cpu().numpy()
        return screen_scan(y - H @ mean, H @ cov @ H.T + np.diag(variance), signs, self.strikes)

    def _break(self, station: int, size: float, sigma: float) -> None:
        # A second break straight after the first means that the rate is wrong too.
        again = any(old.station == station and self.seconds - old.seconds < 3600 for old in self.breaks)
        self._move_clock(station, size, priors.FREE_CLOCK_PS, _CLOCK_RATE_PS if again else 0.0)
        self.breaks.append(self.first_failure[station]._replace(size=size, sigma=sigma))
        self.strikes[station] = 0

    def _count_strikes(self, verdict: ScreenedScan, signs: np.ndarray) -> None:
        good = signs[verdict.kept].any(axis=0)
        self.strikes[good], self.last_good[good] = 0, self.seconds
        for station in np.flatnonzero(signs.any(axis=0) & ~good).tolist():
            if self.strikes[station] == 0:
                self.first_failure[station] = Jump(station, self.seconds, self.last_good[station], 0.0, 0.0)
            self.strikes[station] += 1

    def _update(self, y: np.ndarray, H: np.ndarray, variance: np.ndarray, signs: np.ndarray) -> None:
        step = self.dynamics.update(self.belief, *map(self.dynamics.tensor, (y, H, variance)))
        self.belief = step.belief
        residual = y - H @ self.belief.mean.cpu().numpy()
        terms = len(y), float(step.nis), (1 / variance).sum(), (residual**2 / variance).sum()
        self.sums = {name: total + float(term) for (name, total), term in zip(self.sums.items(), terms, strict=True)}
        # Each station's noise follows the likelihood's slope, a small step a scan.
        redundancy = 1 - np.einsum("mi,mi->m", H @ self.belief.cov.cpu().numpy(), H) / variance
        ends = np.abs(signs)
        slope = (residual**2 / variance - redundancy) @ ends / np.sqrt(np.maximum(ends.sum(axis=0), 1))
        self.noise_scale = np.maximum(self.noise_scale * np.exp(_LEARNING_RATE * slope), 0.5)

    def _free_bad_station(self) -> None:
        """A position is constant, so its prior can be taken back exactly, as negative information."""
        offsets = self.belief.mean.cpu().numpy()[self.layout.position]
        misfit = ((offsets / self.positions) ** 2).sum(axis=1)
        misfit[self.bad_stations] = 0
        station = int(misfit.argmax())
        if misfit[station] > Kind.STATION.threshold and len(self.bad_stations) < len(misfit) // 2:
            change = np.zeros(self.layout.size)
            change[self.layout.position[station]] = priors.FREE_POSITION_MM**-2 - self.positions[station] ** -2
            matrix = self.dynamics.tensor(change).diag()
            self.belief = absorb(self.belief, Information(matrix, -matrix @ self.belief.mean)).belief
            self.bad_stations.append(station)
