"""A made-up network and observing schedule, for simulations."""

from itertools import combinations

import erfa
import numpy as np

from torchkf._support.errors import InputError
from torchkf.vlbi.model.earth import horizon_axes
from torchkf.vlbi.session import MAX_DAYS, MAX_OBSERVATIONS, Mount, Observations, Session, Source, Station

_DAY = 58945  # 6 April 2020
_SOURCES = 60
_LOWEST = np.radians(7.0)
# Name, longitude and latitude, height, mount and axis offset: spread over the globe as the real network is.
_SITES: tuple[tuple[str, tuple[float, float], float, Mount, float], ...] = (
    ("BAVARIA", (12.5, 49.0), 650, "AZEL", 0.0),
    ("HAWAII", (-159.5, 22.0), 1150, "AZEL", 0.5),
    ("HONSHU", (140.0, 36.5), 150, "AZEL", 0.0),
    ("GAUTENG", (27.5, -26.0), 1400, "EQUA", 6.7),
    ("BOSTON", (-71.5, 42.5), 90, "AZEL", 0.3),
    ("PERTH", (115.5, -29.5), 250, "AZEL", 0.0),
    ("SVALBARD", (12.0, 79.0), 80, "AZEL", 0.5),
    ("CEARA", (-38.5, -4.0), 20, "AZEL", 0.0),
    ("TASMANIA", (147.0, -42.5), 60, "X-YE", 8.2),
    ("BAIKAL", (102.0, 52.0), 800, "AZEL", 0.0),
    ("PAMPAS", (-58.0, -35.0), 40, "AZEL", 0.0),
    ("MOJAVE", (-117.0, 35.5), 900, "X-YN", 6.7),
)


def random_schedule(stations: int, hours: float, scan_seconds: float, generator: np.random.Generator) -> Session:
    """A session without delays. Each scan favours a source that is up at the stations that have waited longest."""
    if not 2 <= stations <= len(_SITES):
        raise InputError(f"stations must be from 2 to {len(_SITES)}, not {stations}")
    if not (
        0 < scan_seconds < 3600 * hours <= 86400 * MAX_DAYS and 3600 * hours / scan_seconds < MAX_OBSERVATIONS / 20
    ):
        raise InputError(f"a schedule needs 2 to {MAX_OBSERVATIONS // 20:,} scans within {MAX_DAYS} days")
    network = tuple(
        Station(name, erfa.gd2gc(2, *np.radians(place), height).round(3), mount=mount, axis_offset=offset)
        for name, place, height, mount, offset in _SITES[:stations]
    )
    sky = np.column_stack([generator.uniform(0, 2 * np.pi, _SOURCES), np.arcsin(generator.uniform(-1, 1, _SOURCES))])
    zenith = horizon_axes(np.array([station.position for station in network]))[:, 2]
    rows, waited = [], np.ones(stations)
    for seconds in 18 * 3600 + np.arange(0, 3600 * hours, scan_seconds):
        angle = erfa.era00(erfa.DJM0 + _DAY, seconds / 86400)
        visible = erfa.s2c(sky[:, 0] - angle, sky[:, 1]) @ zenith.T > np.sin(_LOWEST)
        source = int(((visible.sum(axis=1) > 1) * (visible @ waited) * generator.random(_SOURCES)).argmax())
        rows += [(seconds, source, *pair) for pair in combinations(np.flatnonzero(visible[source]), 2)]
        waited = np.where(visible[source], 1, waited + 1)
    table, count = np.array(rows).reshape(-1, 4), len(rows)
    observations = Observations(
        seconds=table[:, 0],
        stations=table[:, 2:].astype(int),
        source=table[:, 1].astype(int),
        delay=np.zeros(count),
        sigma=1e-12 * generator.uniform(8, 30, count).round(2),
        pressure=np.full((count, 2), np.nan),
        usable=np.ones(count, dtype=bool),
        temperature=np.full((count, 2), np.nan),
    )
    sources = tuple(Source(f"SIM{index:02}", *angles) for index, angles in enumerate(sky.tolist()))
    return Session("SIMULATED", _DAY, network, sources, observations)
