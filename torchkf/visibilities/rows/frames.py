"""Phase centres in any fixed frame, brought to J2000."""

import math
import re
from typing import Any

from torchkf._support.extras import require
from torchkf.visibilities.rows.file import Centre

_AS_J2000 = ("J2000", "ICRS")
_NAMED = {"GALACTIC": "galactic", "SUPERGAL": "supergalactic", "ECLIPTIC": "barycentricmeanecliptic"}


def is_fixed(frame: str) -> bool:
    """Whether a frame, under casacore's name or as an equinox such as B1950, stays put among the stars."""
    return frame in _AS_J2000 or frame in _NAMED or re.fullmatch(r"[BJ]\d{4}(\.\d+)?(_VLA)?", frame) is not None


def equinox_frame(year: float) -> str:
    """The frame that a FITS file means by this equinox."""
    return f"{'B' if year < 1984 else 'J'}{year:g}"


def to_j2000(centre: Centre) -> tuple[tuple[float, float], float]:
    """The right ascension and declination, and the position angle there of the v axis, all in radians."""
    if centre.frame in _AS_J2000 and centre.uvw_frame in _AS_J2000:
        return (centre.angles[0] % math.tau, centre.angles[1]), 0.0
    require("astro", "astropy")
    from astropy import units
    from astropy.coordinates import SkyCoord

    stored = SkyCoord(*centre.angles, unit="rad", frame=_frame(centre.frame))
    north = stored.transform_to(_frame(centre.uvw_frame)).directional_offset_by(0 * units.rad, 1e-5 * units.rad)
    here, north = (point.transform_to(_frame("J2000")) for point in (stored, north))
    return (float(here.ra.rad), float(here.dec.rad)), math.remainder(here.position_angle(north).rad, math.tau)


def _frame(name: str) -> Any:
    from astropy.coordinates import FK4, FK5, frame_transform_graph

    if name in _NAMED:
        return frame_transform_graph.lookup_name(_NAMED[name])()
    if name.startswith("B"):
        # The VLA's B1950 positions are for the epoch 1979.9.
        return FK4(equinox=name.removesuffix("_VLA"), obstime="B1979.9" if name.endswith("_VLA") else None)
    return FK5(equinox="J2000" if name in _AS_J2000 else name)
