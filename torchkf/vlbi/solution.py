"""The results of an analysis."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from torchkf.vlbi.model.catalogues import PlacedStation
from torchkf.vlbi.session import Session

FORMAT_VERSION = 1
EOP_NAMES = ("x_pole_mas", "y_pole_mas", "ut1_utc_ms", "dx_mas", "dy_mas")


class Estimated(NamedTuple):
    """Estimates and their standard deviations, of one shape."""

    value: np.ndarray
    sigma: np.ndarray


@dataclass(frozen=True, repr=False)
class EopSeries:
    """x and y of the pole (mas), UT1-UTC (ms), dX and dY (mas), each (T, 5), without the sub-daily tides."""

    mjd: np.ndarray  # (T,) UTC
    apriori: np.ndarray
    offset: np.ndarray
    sigma: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """The a priori plus the offset."""
        return self.apriori + self.offset


@dataclass(frozen=True, repr=False)
class SessionEop:
    """Eight values at the middle of a session: those of `EopSeries`, then the rates a day of the first three."""

    LINE: ClassVar[list[int]] = [0, 1, 2, 5, 6, 7]  # the pole and UT1, and their rates

    mjd: float
    apriori: np.ndarray
    offset: np.ndarray
    cov: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.apriori + self.offset

    @property
    def sigma(self) -> np.ndarray:
        return np.sqrt(self.cov.diagonal())


@dataclass(frozen=True, repr=False)
class NormalEquations:
    """Of the offsets of `SessionEop`, and then of each station's mm east, north and up; with no datum."""

    matrix: np.ndarray
    vector: np.ndarray
    squares: float  # the weighted sum of squares of the delays, before these parameters are fitted
    sigma: np.ndarray  # the prior of each parameter, which is the datum

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and their covariance under the datum."""
        scale = np.outer(self.sigma, self.sigma)
        cov = np.linalg.inv(self.matrix * scale + np.eye(len(scale))) * scale
        return cov @ self.vector, (cov + cov.T) / 2


@dataclass(frozen=True)
class ClockBreak:
    """A step in a station's clock, after its scan at ``after_mjd`` and before the one at ``mjd``."""

    station: str
    mjd: float
    after_mjd: float
    size_ns: float
    sigma_ns: float


@dataclass(frozen=True, repr=False)
class LeastSquares:
    """Earth orientation as offsets and rates at the filter's epochs, and the residuals (M,) in ps."""

    eop: EopSeries
    residuals: Estimated
    used: np.ndarray

    @property
    def wrms_ps(self) -> float:
        return _weighted_rms(self.residuals, self.used)


@dataclass(frozen=True, repr=False)
class Solution:
    """A filtered and smoothed session: T epochs, S stations, M usable observations.

    Each series has a ``value`` and a ``sigma``. `summary` gives the rest of what was found.

    Attributes:
        session: those observations in order of time, and the a-priori stations and sources.
        eop: smoothed Earth orientation.
        forward_eop: from the scans up to each epoch, but with the whole session's editing and noise levels.
        session_eop: ``total``, ``sigma`` (8,) and ``cov`` at its ``mjd`` of the straight line through ``eop``: the five
            parameters, then the rates a day of the pole and of UT1.
        positions: (T, S, 3) mm east, north and up from the a priori.
        clocks: (T, S) ps from the reference clock.
        zenith_wet: (T, S) mm.
        gradients: (T, S, 2) mm north and east.
        clock_breaks: in order of time.
        least_squares: if asked for, the classical solution, with an ``eop`` and a ``wrms_ps`` of its own.
    """

    session: Session
    resolved: Session  # the same with the delays of dropped stations
    sites: tuple[PlacedStation, ...]
    observations_total: int
    session_eop: SessionEop
    normal_equations: NormalEquations
    eop: EopSeries
    forward_eop: EopSeries
    ut1_only: bool
    positions: Estimated
    velocities: Estimated | None  # (S, 3) mm a day, beyond the catalogue's
    clocks: Estimated
    zenith_hydrostatic: np.ndarray  # (T, S) mm, NaN where a station does not observe
    zenith_wet: Estimated
    gradients: Estimated
    source_offsets: dict[str, Estimated]  # (2,) mas east and north, of the sources that were estimated
    residuals: Estimated  # (M,) ps after the fit, and the sigmas that weighted them
    used: np.ndarray  # (M,) bool
    mean_nis: float
    reference_clock: str
    clock_breaks: tuple[ClockBreak, ...]
    clock_rate_breaks: list[dict[str, Any]]  # station, mjd and ns_per_day of each
    baseline_offsets_ps: dict[tuple[str, str], float]
    bad_sources: tuple[str, ...]
    bad_stations: tuple[str, ...]  # far from their catalogue positions, and so left out of the datum
    dropped_stations: tuple[str, ...]  # whose delays made no sense, and are not among the M
    bad_stretches: list[dict[str, Any]]  # station, start_mjd, end_mjd and delays of each
    frames: dict[str, str | None]  # the catalogue of each station's position
    noise: dict[str, Any]
    rounds: int
    converged: bool
    least_squares: LeastSquares | None = None

    @property
    def wrms_ps(self) -> float:
        """The weighted root mean square of the residuals of the delays in use."""
        return _weighted_rms(self.residuals, self.used)

    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
        return {
            "format_version": FORMAT_VERSION,
            "session": self.session.name,
            "wrms_ps": self.wrms_ps,
            "observations_used": int(self.used.sum()),
            "observations_total": self.observations_total,
            "clock_breaks": [asdict(event) for event in self.clock_breaks],
            "clock_rate_breaks": self.clock_rate_breaks,
            "outliers": int((~self.used).sum()),
            "mean_nis": self.mean_nis,
            "ut1_only": self.ut1_only,
            "mean_offset": dict(zip(EOP_NAMES, self.eop.offset.mean(axis=0).tolist(), strict=True)),
            "mean_sigma": dict(zip(EOP_NAMES, self.eop.sigma.mean(axis=0).tolist(), strict=True)),
            "reference_clock": self.reference_clock,
            "baseline_clock_offsets": [
                {"stations": list(pair), "size_ps": size} for pair, size in self.baseline_offsets_ps.items()
            ],
            "bad_sources": list(self.bad_sources),
            "bad_stations": list(self.bad_stations),
            "dropped_stations": list(self.dropped_stations),
            "bad_stretches": self.bad_stretches,
            "ambiguities": "automatic"
            if (found := self.session.observations.ambiguities) and found.automatic
            else "given",
            "unusable": dict(self.session.unusable),
            "station_catalogues": self.frames,
            "station_velocities_mm_per_day": self._velocities(),
            "noise": self.noise,
            "rounds": self.rounds,
            "converged": self.converged,
            "least_squares_wrms_ps": self.least_squares.wrms_ps if self.least_squares else None,
        }

    def _velocities(self) -> dict[str, Any] | None:
        if self.velocities is None:
            return None
        rows = zip(self.session.stations, *(part.tolist() for part in self.velocities), strict=True)
        return {station.name: {"east_north_up": value, "sigma": sigma} for station, value, sigma in rows}


def _weighted_rms(residuals: Estimated, used: np.ndarray) -> float:
    return float(np.sqrt(np.average(residuals.value[used] ** 2, weights=residuals.sigma[used] ** -2.0)))
