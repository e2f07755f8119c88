"""The antennas of a LOFAR station in the order of its receivers."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchkf._support.errors import InputError, did_you_mean
from torchkf._support.extras import require
from torchkf.imaging.sky.celestial import Site, site_at, site_axes

# A Dutch station has 96 low-band antennas and receivers for 48 of them.
_DUTCH_LOW_BAND = {
    "LBA_INNER": list(range(48)),
    "LBA_OUTER": list(range(48, 96)),
    "LBA_SPARSE_EVEN": [k + 48 * (k % 2) for k in range(48)],
    "LBA_SPARSE_ODD": [k + 1 if k % 2 == 0 else k + 47 for k in range(48)],
}
_TILE_DIPOLES = 16
_HIGH_BAND = ("HBA", "HBA_DUAL", "HBA_JOINED")


class AntennaField(NamedTuple):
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


def chooses_antennas(station: str) -> bool:
    """Whether the station has receivers for only half its low-band antennas: the Dutch ones, and PL611."""
    return station.startswith(("CS", "RS", "PL611"))


def find_station(name: str, antenna_set: str | None, dipoles: Sequence[int] | None = None) -> AntennaField:
    """Look a station up in lofarantpos. One of 192 receivers has the whole low band as its default antenna set.

    ``dipoles`` gives, for each high-band tile, the one of its 16 elements that is switched on.
    """
    database, name = _database(), name.strip().upper()
    known = sorted({field[:5] for field in database.phase_centres})
    if name not in known:
        raise InputError(f"unknown LOFAR station '{name}'{did_you_mean(name, known)}")
    choices = [*_DUTCH_LOW_BAND, *_HIGH_BAND] + ([] if name.startswith(("CS", "RS")) else ["LBA", "LBA_ALL"])
    if antenna_set is None and chooses_antennas(name):
        sets = ", ".join(choices)
        raise InputError(f"an XST file does not say which antennas of {name} it used: give --antenna-set ({sets})")
    antenna_set = (antenna_set or "LBA").strip().upper().replace("-", "_")
    field = name + antenna_set[:3]
    if antenna_set not in choices or field not in database.phase_centres:
        raise InputError(f"{name} has no antenna set '{antenna_set}'; choose from {', '.join(choices)}")
    earth_fixed = database.antenna_etrs(field)
    if chooses_antennas(name) and antenna_set in _DUTCH_LOW_BAND:
        earth_fixed = earth_fixed[_DUTCH_LOW_BAND[antenna_set]]
    elif chooses_antennas(name) and antenna_set in _HIGH_BAND:
        # PL611's entry is padded to 96 tiles.
        earth_fixed = earth_fixed[:48]
    if dipoles is not None:
        if antenna_set not in _HIGH_BAND:
            raise InputError(f"--hba-dipoles applies only to the high band, not to {antenna_set}")
        if len(dipoles) != len(earth_fixed) or not all(0 <= dipole < _TILE_DIPOLES for dipole in dipoles):
            raise InputError(f"--hba-dipoles must give a number from 0 to 15 for each of {len(earth_fixed)} tiles")
        earth_fixed = database.hba_dipole_etrs(field)[_TILE_DIPOLES * np.arange(len(dipoles)) + list(dipoles)]
    centre = database.phase_centres[field]
    site = site_at(centre)
    return AntennaField(name, antenna_set, (earth_fixed - centre) @ site_axes(site).T, site)
