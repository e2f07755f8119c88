"""Simulated sessions with a known truth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import erfa
import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.geodesy import local_axes
from torchkf.vlbi.inputs import PathLike, as_eop
from torchkf.vlbi.model.delay import SIGNS, model_delays, session_epochs
from torchkf.vlbi.model.earth import MAS, horizon_axes
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.schedule import random_schedule
from torchkf.vlbi.session import Session, Source
from torchkf.vlbi.solution import EopSeries


@dataclass(frozen=True, repr=False)
class SimulatedSession:
    """A session and its truth at T epochs for S stations."""

    session: Session
    eop: EopSeries
    clocks: np.ndarray  # (T, S) ps
    zenith_wet: np.ndarray  # (T, S) mm
    outliers: np.ndarray  # (M,) bool


def simulate_session(
    *,
    stations: int = 6,
    hours: float = 24.0,
    scan_seconds: float = 180.0,
    eop: EopTable | PathLike | None = None,
    eop_offset: Sequence[float] = (0.3, -0.2, 0.03, 0.1, -0.1),
    clock_noise: float = 250.0,
    wet_noise: float = 40.0,
    added_noise: float = 15.0,
    clock_breaks: Sequence[tuple[int, float, float]] = (),
    baseline_offsets: Mapping[tuple[int, int], float] | None = None,
    station_errors: Mapping[int, Sequence[float]] | None = None,
    source_errors: Mapping[int, Sequence[float]] | None = None,
    outlier_fraction: float = 0.0,
    seed: int = 0,
) -> SimulatedSession:
    """Simulate delays by the full model, without ocean loading or sub-daily tides. Stations and sources go by index.

    Args:
        stations, hours, scan_seconds: the size of a random schedule on a made-up global network.
        eop: a-priori Earth orientation or its file; by default that of astropy-iers-data.
        eop_offset: truth minus a priori of x, y, UT1, dX and dY at the start (mas; ms). The first three wander.
        clock_noise, wet_noise: random walks, in ps and mm per root day. Clocks start up to 300 microseconds off.
        added_noise: ps of noise in each delay beyond its formal error.
        clock_breaks: (station, hours from the start, ns) of each.
        baseline_offsets: ps in the delays from one station to another.
        station_errors, source_errors: truth minus header, in mm east, north and up, and in mas east and north.
        outlier_fraction: the share of delays that are off by 0.3 to 100 ns.

    Returns:
        The ``session``, and the true ``eop``, ``clocks`` (T, S), ``zenith_wet`` (T, S) and ``outliers`` (M,).

    Raises:
        InputError: The schedule is too small or too large, or an index names no station or source.

    Example:
        >>> from torchkf import vlbi
        >>> truth = vlbi.simulate_session(stations=3, hours=1)
        >>> [station.name for station in truth.session.stations], truth.eop.total.shape
        (['BAVARIA', 'HAWAII', 'HONSHU'], (20, 5))
    """
    generator = np.random.default_rng(seed)
    session = random_schedule(stations, hours, scan_seconds, generator)
    epochs, epoch = session_epochs(session)
    rows, count = session.observations, len(session.stations)
    named = [*(event[0] for event in clock_breaks), *(station_errors or {}), *np.ravel([*(baseline_offsets or {})])]
    if not (set(named) <= set(range(count)) and set(source_errors or {}) <= set(range(len(session.sources)))):
        raise InputError(f"stations go by index below {count}, and sources by index below {len(session.sources)}")
    vectors = {
        5: [eop_offset],
        3: [*clock_breaks, *(station_errors or {}).values()],
        2: [*(source_errors or {}).values()],
    }
    if any(np.shape(vector) != (size,) for size, group in vectors.items() for vector in group):
        raise InputError("eop_offset has five numbers, a clock break or a station's error three, and a source's two")
    days = (epochs.seconds - epochs.seconds[0])[:, None] / 86400

    def walk(width: int) -> np.ndarray:
        return np.cumsum(np.sqrt(np.diff(days, axis=0, prepend=0)) * generator.normal(size=(len(days), width)), axis=0)

    apriori, offset = as_eop(eop).at(epochs.mjd), np.asarray(eop_offset) + [0.1, 0.1, 0.007, 0, 0] * walk(5)
    clocks = generator.uniform(-3e8, 3e8, count) + days * generator.normal(0, 2e4, count) + clock_noise * walk(count)
    for station, hour, size in clock_breaks:
        clocks[24 * days[:, 0] >= hour, station] += 1000 * size
    wet = generator.uniform(100, 300, count) + wet_noise * walk(count)
    gradients = 0.5 * (generator.normal(size=2 * count) + walk(2 * count)).reshape(-1, count, 2)

    model = model_delays(_displaced(session, station_errors or {}, source_errors or {}), apriori + offset)
    ends = epoch[:, None], rows.stations
    errors = clocks[ends] @ SIGNS + (wet[ends] * model.partials.wet).sum(axis=1)
    errors += (gradients[ends] * model.partials.gradient).sum(axis=(1, 2))
    errors += generator.normal(0, np.hypot(1e12 * rows.sigma, added_noise))
    for pair, size in (baseline_offsets or {}).items():
        errors += size * (1.0 * (rows.stations == pair).all(axis=1) - (rows.stations == pair[::-1]).all(axis=1))
    outliers = generator.random(len(rows)) < outlier_fraction
    errors += outliers * generator.choice(SIGNS, len(rows)) * 10 ** generator.uniform(np.log10(300), 5, len(rows))
    session = replace(session, observations=replace(rows, delay=model.total + 1e-12 * errors))
    return SimulatedSession(
        session, EopSeries(epochs.mjd, apriori, offset, np.zeros_like(offset)), clocks, wet, outliers
    )


def _displaced(
    session: Session, station_errors: Mapping[int, Sequence[float]], source_errors: Mapping[int, Sequence[float]]
) -> Session:
    stations, sources = list(session.stations), list(session.sources)
    for index, error in station_errors.items():
        position = stations[index].position
        stations[index] = replace(stations[index], position=position + error @ horizon_axes(position) / 1000)
    for index, (east, north) in source_errors.items():
        axes = local_axes(np.array(sources[index].right_ascension), np.array(sources[index].declination))
        sources[index] = Source(sources[index].name, *erfa.c2s([MAS * east, MAS * north, 1] @ axes))
    return replace(session, stations=tuple(stations), sources=tuple(sources))
