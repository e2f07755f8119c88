"""Sky models as makesourcedb text, which DP3 and LSMTool read."""

import math
import os
import re

from torchkf._support.errors import InputError
from torchkf._support.outputs import atomic_output
from torchkf.visibilities.sky.model import SkyModel
from torchkf.visibilities.sky.reader import FORMAT_VERSION, VERSION_LINE
from torchkf.visibilities.sky.rows import ARCSECOND

_COLUMNS = (
    "Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency, SpectralIndex='[]', LogarithmicSI, "
    "MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute"
)
_FARADAY_COLUMNS = ", PolarizedFraction, PolarizationAngle, RotationMeasure"
_TICKS_PER_SECOND = 10**8


def write_sky_model(path: str | os.PathLike[str], sky: SkyModel, *, overwrite: bool = False) -> None:
    """Write every patch and component. DP3 wants a name that ends in ``.skymodel`` or ``.txt``.

    Raises:
        InputError: The file exists and ``overwrite`` is false, or a name cannot be written in this format.
    """
    sky = sky.to("cpu")
    rotating = bool(sky.faraday[:, 0].any())
    lines = [f"FORMAT = {_COLUMNS}{_FARADAY_COLUMNS if rotating else ''}", f"{VERSION_LINE} {FORMAT_VERSION}", ""]
    for name, centre in zip(sky.patch_names, sky.patch_directions.tolist(), strict=True):
        lines.append(f", , {_name(name)}, {_position(*centre)}")
    lines += [", ".join(_fields(sky, index)) for index in range(len(sky))]
    with atomic_output(path, overwrite=overwrite) as draft:
        draft.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _fields(sky: SkyModel, index: int) -> list[str]:
    major, minor, orientation = sky.shape[index].tolist()
    stokes, faraday = list(map(repr, sky.stokes[index].tolist())), sky.faraday[index].tolist()
    if faraday[0]:
        stokes[1:3] = "", ""  # DP3 refuses Q and U beside a polarised fraction.
    return [
        _name(sky.names[index]),
        "GAUSSIAN" if major or minor else "POINT",
        _name(sky.patch_names[int(sky.patch[index])]),
        _position(float(sky.ra[index]), float(sky.dec[index])),
        *stokes,
        repr(float(sky.reference_frequency[index])),
        repr(sky.spectral_terms[index].tolist()),
        str(bool(sky.logarithmic[index])).lower(),
        *map(repr, (major / ARCSECOND, minor / ARCSECOND, math.degrees(orientation))),
        str(bool(sky.absolute_orientation[index])).lower(),
        *map(repr, faraday if faraday[0] else ()),
    ]


def _name(name: str) -> str:
    if re.fullmatch(r"[\w.+-]+", name):
        return name
    quote = next((mark for mark in "'\"" if mark not in name), None)
    if quote is None or not name.isprintable() or not name or name != name.strip():
        raise InputError(f"the name {name!r} cannot be written in a sky model")
    return quote + name + quote


def _position(ra: float, dec: float) -> str:
    hours, degrees = math.degrees(ra % math.tau) / 15, math.degrees(abs(dec))
    return f"{_sexagesimal(hours, ':')}, {'-' if dec < 0 else '+'}{_sexagesimal(degrees, '.')}"


def _sexagesimal(value: float, mark: str) -> str:
    """Rounded once, in whole ticks, so that 59.999... seconds carry into the minutes."""
    seconds, ticks = divmod(round(value * 3600 * _TICKS_PER_SECOND), _TICKS_PER_SECOND)
    return f"{seconds // 3600:02}{mark}{seconds // 60 % 60:02}{mark}{seconds % 60:02}.{ticks:08}"
