"""The antennas of a LOFAR station in the order of its receivers."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from torchkf._support.errors import InputError, did_you_mean
from torchkf._support.extras import require
from torchkf.imaging.sky.celestial import Site, site_axes

# A Dutch station has 96 low-band antennas and receivers for 48 of them.
_DUTCH_LOW_BAND = {
    "LBA_INNER": list(range(48)),
    "LBA_OUTER": list(range(48, 96)),
    "LBA_SPARSE_EVEN": [k + 48 * (k % 2) for k in range(48)],
    "LBA_SPARSE_ODD": [k + 1 if k % 2 == 0 else k + 47 for k in range(48)],
}
_HIGH_BAND = ("HBA", "HBA_DUAL", "HBA_JOINED")


class Station(NamedTuple):
    """Positions (antenna, 3) in metres east, north and up; antenna k feeds receivers 2k and 2k + 1."""

    name: str
    antenna_set: str
    positions: np.ndarray
    site: Site


@functools.cache
def _database() -> Any:
    require("astro", "lofarantpos", "erfa")
    from lofarantpos.db import LofarAntennaDatabase

    return LofarAntennaDatabase()


def is_dutch(station: str) -> bool:
    """Whether the station chooses among its low-band antennas."""
    return station.startswith(("CS", "RS"))


def find_station(name: str, antenna_set: str | None) -> Station:
    """Look a station up in lofarantpos. Outside the Netherlands the antenna set defaults to the low band."""
    database, name = _database(), name.strip().upper()
    import erfa  # after the database, whose error names the extra

    known = sorted({field[:5] for field in database.phase_centres})
    if name not in known:
        raise InputError(f"unknown LOFAR station '{name}'{did_you_mean(name, known)}")
    choices = [*_DUTCH_LOW_BAND, *_HIGH_BAND] + ([] if is_dutch(name) else ["LBA", "LBA_ALL"])
    if antenna_set is None and is_dutch(name):
        sets = ", ".join(choices)
        raise InputError(f"an XST file does not say which antennas of {name} it used: give --antenna-set ({sets})")
    antenna_set = (antenna_set or "LBA").strip().upper().replace("-", "_")
    field = name + antenna_set[:3]
    if antenna_set not in choices or field not in database.phase_centres:
        raise InputError(f"{name} has no antenna set '{antenna_set}'; choose from {', '.join(choices)}")
    earth_fixed = database.antenna_etrs(field)
    if is_dutch(name) and antenna_set in _DUTCH_LOW_BAND:
        earth_fixed = earth_fixed[_DUTCH_LOW_BAND[antenna_set]]
    centre = database.phase_centres[field]
    longitude, latitude, _ = erfa.gc2gd(1, centre)
    site = Site(math.degrees(latitude), math.degrees(longitude))
    return Station(name, antenna_set, (earth_fixed - centre) @ site_axes(site).T, site)
