"""Catalogues of sources, antennas and tides."""

import re
from pathlib import Path

import numpy as np

from torchkf.vlbi.io.lines import after_header, is_number, read_lines
from torchkf.vlbi.session import Mount, standard_name

_MOUNTS: dict[str, Mount] = {
    "MO_AZEL": "AZEL",
    "MO_EQUA": "EQUA",
    "MO_XYNO": "X-YN",
    "MO_XYEA": "X-YE",
    "MO_RICH": "RICH",
}
_DESIGNATION = r"J\d{6}\.\d[-+]\d{6}"


def read_icrf(path: Path) -> dict[str, tuple[float, float]]:
    """ICRF3 or ICRF2 positions in radians, under both the IERS and the J2000 designation."""
    positions = {}
    for line in after_header(read_lines(path), rf"ICRF\s+{_DESIGNATION}", path, "ICRF sources"):
        _, designation, name, *words = line.words(12, "a source")
        position = line.sky_position(words if is_number(words[0]) else words[1:])  # D marks a defining source
        positions[name.upper()] = positions[designation.upper()] = position
    return positions


def read_source_names(path: Path) -> dict[str, str]:
    """The IVS name translation table: the J2000 designation of each IVS source name."""
    names = {}
    for line in read_lines(path):
        if len(line.words(2, "a source name")[0]) > 8:
            raise line.error("expected a source name of at most eight characters")
        if match := re.match(rf"(.{{1,8}}?) ({_DESIGNATION})", " ".join(line.text.upper().split())):
            names[standard_name(match[1])] = match[2]
    return names


def read_antennas(path: Path) -> dict[str, tuple[Mount, float]]:
    """antenna-info: mount and axis offset (m) by station name."""
    antennas = {}
    for line in after_header(read_lines(path, "#$"), "ANTENNA_INFO", path, "ANTENNA_INFO records"):
        words = [word.upper() for word in line.words(21, "an antenna")]
        # Counted from the mount, since a name may hold a blank and the focus may be missing.
        at = next((index for index, word in enumerate(words) if word in _MOUNTS), 0)
        if len(words) - at != 19 or at < 2:
            raise line.error(f"expected a name, a focus, a mount ({', '.join(_MOUNTS)}) and 18 more fields")
        offset = line.number(words[at + 13], "the axis offset")
        if abs(offset) > 100:
            raise line.error(f"an axis offset of {offset} m is impossible")
        antennas["_".join(word for word in words[1:at] if not word.startswith("FO_"))] = (_MOUNTS[words[at]], offset)
    return antennas


def read_ocean_loading(path: Path) -> dict[str, np.ndarray]:
    """BLQ: by station name, amplitudes (m) then phases (degrees) up, west and south for 11 tides (6, 11)."""
    lines, stations = read_lines(path, "#$"), {}
    for start in range(0, len(lines), 7):
        title, *rows = lines[start : start + 7]
        if len(title.text.split()) > 10 or len(rows) < 6:
            raise title.error("expected a station's name and six rows of 11 numbers; is the file cut short?")
        values = np.array([row.numbers(row.words(11, "a BLQ row")[:11], "a tide") for row in rows])
        if np.abs(values[:3]).max() > 1:
            raise title.error("the amplitudes that follow are not in metres")
        # A name has eight characters, but the blank in one such as 'FORT ORD' can be stretched. More is a remark.
        name = standard_name(title.text)
        stations[name if len(name) <= 8 else standard_name(title.text.strip().expandtabs()[:8])] = values
    return stations


def read_subdaily_eop(path: Path) -> np.ndarray:
    """Tidal EOP terms (K, 12): six argument multipliers, then sine and cosine of x, y (uas) and UT1 (us)."""
    terms = []
    for line in read_lines(path, "%#"):
        words = line.text.replace(",", " ").split()
        if len(words) not in (12, 14):
            raise line.error(f"expected 6 multipliers and 6 or 8 coefficients, found {len(words)} fields")
        multipliers = [line.integer(word, "a multiplier") for word in words[:6]]
        terms.append([*multipliers, *line.numbers(words[6:12], "a coefficient")])
        if max(map(abs, terms[-1])) > 1e4:
            raise line.error("the coefficients are not in microarcseconds and microseconds")
    return np.array(terms).reshape(-1, 12)
