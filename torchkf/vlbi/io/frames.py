"""Catalogues of station positions and what is added to them."""

import math
import re
from pathlib import Path

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.geodesy import is_on_earth
from torchkf.vlbi.io.lines import Line, after_header, is_number, read_lines
from torchkf.vlbi.model.catalogues import Earthquake, Eccentricity, StationCodes, Trajectory
from torchkf.vlbi.session import standard_name

_DOMES = r"\d{5}[MS]\d{3}"
_DATE = r"(\d{4})\.(\d\d)\.(\d\d)[-_T](\d\d):(\d\d)"
_ECCENTRICITY = re.compile(rf"(.{{1,8}}?)(?: (\S{{4}}))? {_DATE} {_DATE} (\S+) (\S+) (\S+) (NEU|XYZ)")
# ITRF's model numbers: whether each term is a logarithm or an exponential.
_RELAXATIONS = {0: (), 1: ("log",), 2: ("exp",), 3: ("log", "exp"), 4: ("exp", "exp"), 5: ("log", "log")}


def read_ssc(path: Path) -> list[Trajectory]:
    """An ITRF or IVS table of positions and velocities, two lines an entry."""
    lines = read_lines(path)
    records = after_header(lines, _DOMES, path, "station positions")
    header = " ".join(line.text for line in lines[: len(lines) - len(records)])
    year = re.search(r"EPOCH\s+(\d{4}(\.\d*)?)", header, re.IGNORECASE)
    if year is None:
        raise InputError(f"{path}: the title does not give the positions' epoch ('AT EPOCH 2015.0')")
    if len(records) % 2:
        raise records[-1].error("a position without its velocity line; is the file cut short?")
    epoch = records[0].day(year[1][:4], "1", "1") + 365.25 * (float(year[1]) % 1)
    return [_ssc_entry(first, second, epoch) for first, second in zip(records[::2], records[1::2], strict=True)]


def _ssc_entry(first: Line, second: Line, epoch: float) -> Trajectory:
    match = re.fullmatch(rf"({_DOMES}) (.*?) ?VLBI (\S+) (.*)", " ".join(first.text.upper().split()))
    words = match[4].split() if match else []
    if match is None or len(words) not in (6, 7, 9):
        raise first.error("expected DOMES number, name, VLBI, ID, X, Y, Z, their sigmas and an optional time span")
    domes, *motion = second.words(7, "a velocity line")
    if domes.upper() != match[1]:
        raise second.error(f"expected the velocity of {match[1]}")
    position, velocity = first.numbers(words[:6], "the position"), second.numbers(motion[:6], "the velocity")
    start, end = (_sinex_epoch(first, word) for word in words[7:] or ["00:000:00000"] * 2)
    return Trajectory(
        frozenset({match[1], match[3], standard_name(match[2])}),
        _position(first, position[:3]),
        _velocity(second, velocity[:3]),
        epoch,
        start or -math.inf,
        end or math.inf,
        max(position[3:]),
        max(velocity[3:]),
    )


def _position(line: Line, values: list[float]) -> np.ndarray:
    if not is_on_earth(values):
        raise line.error("the position is not on the Earth's surface")
    return np.array(values)


def _velocity(line: Line, values: list[float]) -> np.ndarray:
    if math.hypot(*values) > 20:
        raise line.error("the velocity is not in metres a year")
    return np.array(values)


def _sinex_epoch(line: Line, word: str) -> float:
    """The MJD of 'yy:ddd:sssss', or 0 for an open end."""
    match = re.fullmatch(r"(\d\d):(\d{3}):(\d{5})", word, re.ASCII)
    if match is None:
        raise line.error(f"expected an epoch yy:ddd:sssss, found {word[:20]!r}")
    if word == "00:000:00000":
        return 0.0
    return line.day(match[1], "1", "1") + int(match[2]) - 1 + int(match[3]) / 86400


def read_vienna_frame(path: Path) -> list[Trajectory]:
    """The VieVS layout: name, position, velocity, and the MJDs of the epoch and of the span."""
    entries = []
    for line in read_lines(path, "%#"):
        name, *words = line.words(10, "a station")
        values = line.numbers(words[:9], "the position, velocity and epochs")
        if any(values[:3]) and values[8] > values[7]:  # the rest are placeholders
            motion = _position(line, values[:3]), _velocity(line, values[3:6])
            entries.append(Trajectory(frozenset({standard_name(name)}), *motion, *values[6:]))
    return entries


def read_post_seismic(path: Path) -> dict[str, list[Earthquake]]:
    """ITRF's post-seismic models by DOMES number: three lines (E, N, U) an earthquake."""
    lines = after_header(read_lines(path), rf"\S+\s+\S+\s+{_DOMES}", path, "post-seismic models")
    if len(lines) % 3:
        raise lines[-1].error("an earthquake needs the three lines E, N and U; is the file cut short?")
    models: dict[str, list[Earthquake]] = {}
    for first, *others in zip(lines[::3], lines[1::3], lines[2::3], strict=True):
        words = first.words(6, "an earthquake")
        terms = _relaxation(first, words[4:], 0)
        terms += [term for axis, line in enumerate(others, 1) for term in _relaxation(line, line.text.split(), axis)]
        models.setdefault(words[2].upper(), []).append(Earthquake(_sinex_epoch(first, words[3]), tuple(terms)))
    return models


def _relaxation(line: Line, words: list[str], axis: int) -> list[tuple[int, str, float, float]]:
    if len(words) < 2 or words[0].upper() != "ENU"[axis]:
        raise line.error(f"expected the {'ENU'[axis]} component and its model number")
    kinds = _RELAXATIONS.get(line.integer(words[1], "the model"))
    values = line.numbers(filter(is_number, words[2:]), "the model")
    if kinds is None or len(values) != 2 * len(kinds) or any(years < 1e-6 for years in values[1::2]):
        raise line.error("expected a model from 0 to 5, with an amplitude and a positive time for each term")
    return [(axis, kind, values[2 * term] / 1000, values[2 * term + 1]) for term, kind in enumerate(kinds)]


def read_eccentricities(path: Path) -> dict[str, list[Eccentricity]]:
    """ECCDAT: the vector from each station's monument to its antenna's reference point."""
    entries: dict[str, list[Eccentricity]] = {}
    for line in read_lines(path, "#$"):
        match = _ECCENTRICITY.match(" ".join(line.text.upper().split()))
        if match is None:
            raise line.error("expected name, monument, two dates, three coordinates and NEU or XYZ")
        name, monument, *words = match.groups()
        start, end = (line.day(*at[:3]) + int(at[3]) / 24 + int(at[4]) / 1440 for at in (words[:5], words[5:10]))
        vector = np.array(line.numbers(words[10:13], "the eccentricity"))
        entry = Eccentricity(monument or "", vector, words[13] == "NEU", start, end + 1 / 1440)
        entries.setdefault(standard_name(name), []).append(entry)
    return entries


def read_station_codes(path: Path) -> dict[str, StationCodes]:
    """ns-codes: the codes and numbers of each IVS station name."""
    codes = {}
    for line in read_lines(path, "*#"):
        match = re.match(rf"(\S\S) (.{{1,8}}?) ({_DOMES}|\S{{8,9}}) (\S{{4}})", " ".join(line.text.upper().split()))
        if match is None:
            raise line.error("expected a two-letter code, a name, a DOMES number and a CDP number")
        letters, name, domes, cdp = match.groups()
        numbers = domes if re.fullmatch(_DOMES, domes) else "", cdp if cdp.isdecimal() else ""
        codes[standard_name(name)] = StationCodes(letters.capitalize(), *numbers)
    return codes
