"""Catalogues of sources, antennas and tides."""

import re
from pathlib import Path

import numpy as np

from torchkf.vlbi.io.lines import after_header, is_number, read_lines
from torchkf.vlbi.model.antenna import AntennaStructure, Sag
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


def read_antennas(path: Path) -> dict[str, AntennaStructure]:
    """antenna-info: mount, axis offset and thermal expansion by station name."""
    antennas = {}
    for line in after_header(read_lines(path, "#$"), "ANTENNA_INFO", path, "ANTENNA_INFO records"):
        words = [word.upper() for word in line.words(21, "an antenna")]
        # Counted from the mount, since a name may hold a blank and the focus may be missing.
        at = next((index for index, word in enumerate(words) if word in _MOUNTS), 0)
        if len(words) - at != 19 or at < 2:
            raise line.error(f"expected a name, a focus, a mount ({', '.join(_MOUNTS)}) and 18 more fields")
        celsius, *sizes = line.numbers([words[at + 3], words[at + 8], *words[at + 10 :]], "the antenna's structure")
        if abs(offset := sizes[4]) > 100:
            raise line.error(f"an axis offset of {offset} m is impossible")
        if abs(celsius) > 80 or max(map(abs, sizes[::2])) > 300 or max(map(abs, sizes[1::2])) > 1e-3:
            raise line.error("expected a temperature in Celsius, and lengths in metres with their expansion in 1/K")
        foundation, pillar, arm, vertex, legs = (sizes[part] * sizes[part + 1] for part in range(0, 10, 2))
        # The wave passes along the legs once on its way to a prime focus, and twice by way of a subreflector.
        optical = vertex - (0.9 if "FO_PRIM" in words else 1.8) * legs
        name = "_".join(word for word in words[1:at] if not word.startswith("FO_"))
        antennas[name] = AntennaStructure(_MOUNTS[words[at]], offset, celsius, foundation + pillar, arm, optical)
    return antennas


def read_gravitational_deformation(path: Path) -> dict[str, list[Sag]]:
    """The IVS's table: for each antenna its name, count and scale, perhaps an EPOCH line, then delays by elevation."""
    lines = after_header(read_lines(path), r"[A-Z].{0,20}?\s\d+\s+[-+]?[\d.]+$", path, "antennas")
    antennas: dict[str, list[Sag]] = {}
    while lines:
        title, *lines = lines
        *name, count, scale = title.words(3, "an antenna's name, count and scale")
        if is_number(name[0]):
            raise title.error("expected an antenna's name; the one before it has more rows than its count")
        span, size = [], title.integer(count, "the count")
        if lines and lines[0].text.split()[0].upper() == "EPOCH":
            dates, *lines = lines
            span = [dates.day(word[:4], word[4:6], word[6:]) for word in dates.words(3, "an EPOCH line")[1:3]]
        if not 2 <= size <= len(lines):
            raise title.error(f"{size} rows are announced and {len(lines)} lines follow; is the file cut short?")
        rows = np.array([row.numbers(row.words(2, "a row")[:2], "an elevation or a delay") for row in lines[:size]])
        elevation, delay, factor = *rows.T, title.number(scale, "the scale")
        if np.abs([*rows.ravel(), factor]).max() > 1e4 or np.diff(elevation).min() < 1e-3 or elevation[-1] > 90:
            raise title.error("expected elevations that rise to at most 90 degrees, and delays of millimetres")
        antennas.setdefault(standard_name(" ".join(name)), []).append(Sag(elevation, factor * delay, *span))
        lines = lines[size:]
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
