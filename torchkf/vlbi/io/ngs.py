"""NGS card files: two title lines, three header blocks, then a group of 80-column cards for each observation."""

import math
import os
import re
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args
from warnings import warn

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.text import read_text
from torchkf.vlbi.io.lines import Line, after_header, split_lines
from torchkf.vlbi.session import (
    Mount,
    Observations,
    Session,
    Source,
    Station,
    check_session,
    plausible_celsius,
    standard_name,
    without_failures,
)

MAX_NGS_BYTES = 512 << 20

_Entry = TypeVar("_Entry", Station, Source)

_COMMENT_CARD = 9
_TESTS = {
    "flagged": "no card 2, or a quality flag other than 0",
    "ionosphere_flagged": "no card 8, or an ionosphere flag other than 0",
    "phase": "the type PH, where group delays are needed",
}
# Older files call Richmond's mount DELU, and VieVS numbers the two X-Y mounts.
_MOUNTS: dict[str, Mount] = {name: name for name in get_args(Mount)} | {"DELU": "RICH", "X-Y1": "X-YN", "X-Y2": "X-YE"}
# What Fortran and C print for a value that does not fit its field, or that is none.
_NO_VALUE = re.compile(r".*\*.*|[-+]?(nan|inf|infinity)", re.IGNORECASE)
# The column at which each field that is read ends.
_COLUMNS = {
    1: (0, 10, 20, 28, 33, 36, 39, 42, 45, 60),
    2: (0, 20, 30, 50, 60, 62),
    5: (0, 10, 20),
    6: (0, 10, 20, 30, 40),
    8: (0, 20, 30, 50, 60, 63),
}
_COORDINATE = r"(-?\d{1,7}\.\d*)"
_STATION = re.compile(
    rf"(.{{1,8}}?)\s+{_COORDINATE}\s*{_COORDINATE}\s*{_COORDINATE}\s*([A-Z][-A-Z]{{2}}[A-Z12])\s*(\S*)", re.I
)


class _Row(NamedTuple):
    """One row of `Observations`, with its time as a modified Julian day and the seconds of that day."""

    day: int
    seconds: float
    stations: tuple[int, int]
    source: int
    delay: float
    sigma: float
    pressure: tuple[float, float]
    temperature: tuple[float, float]
    flagged: bool
    ionosphere_flagged: bool
    phase: bool


def read_ngs(path: str | os.PathLike[str]) -> Session:
    """Read a plain or gzipped NGS file. Observations with a quality flag other than 0 are marked unusable."""
    lines = split_lines(read_text(path, max_bytes=MAX_NGS_BYTES).rstrip("\xff \n"), str(path))  # 0xFF can mark the end
    ends = [index for index, line in enumerate(lines) if line.text.strip().upper() == "$END"]
    if len(ends) < 3:
        raise InputError(f"{path}: not an NGS file, or cut short: it has {len(ends)} of the three $END lines")
    # A title is told from a damaged station card by having no coordinate.
    station_lines = after_header(lines[: ends[0]], r".*\d{5}\.\d", path, "stations")
    stations = _by_name([(line, _station(line)) for line in station_lines])
    sources = _by_name([(line, _source(line)) for line in lines[ends[0] + 1 : ends[1]]])
    groups = _group_cards(lines[ends[2] + 1 :])
    if not groups:
        raise InputError(f"{path}: holds no observations")
    corrected = any(8 in cards for cards in groups)
    if not corrected:
        warn(f"{path}: no ionosphere correction (card 8); the delays are taken as free of it", stacklevel=2)
    indices = [{name: index for index, name in enumerate(names)} for names in (stations, sources)]
    kind = _delay_type(lines[ends[1] + 1 : ends[2]])
    rows = [_observation(cards, indices[0], indices[1], corrected, kind) for cards in groups]
    columns: dict[str, Any] = dict(zip(_Row._fields, map(np.array, zip(*rows, strict=True)), strict=True))
    days = columns.pop("day")
    day = int(days.min())
    failures = {test: columns.pop(column) for column, test in _TESTS.items()}
    if (phase := failures[_TESTS["phase"]]).any():
        warn(f"{path}: {phase.sum():,} of its {len(phase):,} delays are phase delays, and left out", stacklevel=2)
    columns["seconds"] += (days - day) * 86400
    columns["temperature"] = plausible_celsius(columns["temperature"])
    observations = Observations(**columns, usable=np.ones(len(days), dtype=bool))
    title = re.search(r"DATA\s*BASE\s+\$?(\S+?)(_V\d+)?(\s|$)", lines[0].text.upper())
    name = title[1] if title else Path(path).name.split(".")[0]
    session = Session(name, day, (*stations.values(),), (*sources.values(),), observations)
    return check_session(without_failures(session, failures), str(path))


def _delay_type(lines: list[Line]) -> str:
    """GR for group delays or PH for phase delays. The type of the rates follows it, and may stand alone."""
    text = lines[0].text.upper() if lines else ""
    kinds = re.findall(r"\b(?:GR|PH)\b", text)
    return "GR" if not kinds or (text[31:36] == "   PH" and len(kinds) == 1) else kinds[0]


def _by_name(entries: list[tuple[Line, _Entry]]) -> dict[str, _Entry]:
    named: dict[str, _Entry] = {}
    for line, entry in entries:
        # By their text, since a station holds an array.
        if repr(named.setdefault(entry.name, entry)) != repr(entry):
            raise line.error(f"{entry.name} is listed twice, with different values")
    return named


def _station(line: Line) -> Station:
    match = _STATION.fullmatch(" ".join(line.text.split()))
    words = match.groups() if match else line.text.rsplit(maxsplit=5)
    if len(words) != 6:
        raise line.error("expected a station: name, X, Y, Z, mount and axis offset")
    name, x, y, z, mount, offset = words
    if mount.upper() not in _MOUNTS:
        raise line.error(f"unknown mount {mount[:20]!r}; expected one of {', '.join(get_args(Mount))}")
    position = np.array(line.numbers((x, y, z), "the position"))
    axis_offset = line.number(offset or "0", "the axis offset")
    return Station(standard_name(name), position, mount=_MOUNTS[mount.upper()], axis_offset=axis_offset)


def _source(line: Line) -> Source:
    # The declination's sign can stand apart from its digits.
    name, *words = re.sub(r"(?<=\s)([-+])\s+", r"\1", line.text).rsplit(maxsplit=6)
    if len(words) != 6:
        raise line.error("expected a source: name, right ascension (h m s) and declination (d m s)")
    return Source(standard_name(name), *line.sky_position(words))


def _group_cards(lines: list[Line]) -> list[dict[int, Line]]:
    groups: list[dict[int, Line]] = []
    serial = 0
    for line in lines:
        # In an intact card the serial number may fill its columns and touch the field before it.
        label = re.search(r"(?<![\d.])(\d{0,8})0([1-9])$", line.text[70:] if len(line.text) == 80 else line.text[-11:])
        if label is None:
            raise line.error("no card number in the last two columns; is the file cut short?")
        card = int(label[2])
        if card == 1:
            groups.append({})
            serial = int(label[1] or 0)
        elif not groups or int(label[1] or 0) != serial or (card in groups[-1] and card != _COMMENT_CARD):
            raise line.error(f"card {card} of observation {label[1]} does not follow its own card 1")
        groups[-1][card] = line
    if len(groups) > 1 and (lost := set.intersection(*map(set, groups[:-1])) - set(groups[-1])):
        warn(str(lines[-1].error(f"the last observation lacks card {min(lost)}; is the file cut short?")), stacklevel=3)
    return groups


def _fields(line: Line, card: int) -> list[str]:
    """By column where the card is intact, since numbers may touch; by word where an editor has changed its spacing."""
    columns, text = _COLUMNS[card], line.text.expandtabs()
    by_column = [text[start:end].strip() for start, end in pairwise(columns)]
    words = line.text.split()[:-1][: len(by_column)]
    if len(text) == 80 and ("\t" not in line.text or len(words) < len(by_column)):
        return by_column
    if len(words) < len(by_column):
        raise line.error(f"card {card} has neither 80 columns nor {len(by_column)} fields")
    return words


def _values(cards: dict[int, Line], card: int) -> list[float]:
    """A blank field is zero, as in Fortran; one without a value is NaN."""
    if card not in cards:
        return [0.0] * (len(_COLUMNS[card]) - 1)
    line, what = cards[card], f"card {card}"
    return [math.nan if _NO_VALUE.fullmatch(word) else line.number(word or "0", what) for word in _fields(line, card)]


def _observation(
    cards: dict[int, Line], stations: dict[str, int], sources: dict[str, int], corrected: bool, kind: str
) -> _Row:
    line = cards[1]
    words = _fields(line, 1)
    first, second, source = map(standard_name, words[:3])
    for name, listed in ((first, stations), (second, stations), (source, sources)):
        if name not in listed:
            raise line.error(f"{name[:20]!r} is not in the file's header")
    hour, minute, seconds = line.numbers(words[6:], "the time")
    if not (0 <= hour <= 24 and 0 <= minute < 60 and 0 <= seconds < 61):
        raise line.error(f"{' '.join(words[6:])} is not a time of day")
    delay, sigma, _, _, flag = _values(cards, 2)
    ionosphere, ionosphere_sigma, _, _, ionosphere_flag = _values(cards, 8)
    cable = _values(cards, 5)
    weather = _values(cards, 6)
    pressure = [value if value > 0 else math.nan for value in weather[2:]]
    # A card of zeros, or none, is no reading of 0 degrees.
    temperature = [value if value or weather[2 + end] > 0 else math.nan for end, value in enumerate(weather[:2])]
    return _Row(
        line.day(*words[3:6]),
        3600 * hour + 60 * minute + seconds,
        (stations[first], stations[second]),
        sources[source],
        1e-9 * (delay - ionosphere + cable[1] - cable[0]),
        1e-9 * math.hypot(sigma, ionosphere_sigma),
        (pressure[0], pressure[1]),
        (temperature[0], temperature[1]),
        2 not in cards or flag != 0,
        ionosphere_flag != 0 or (corrected and 8 not in cards),
        2 in cards and (_own_type(cards[2]) or kind) == "PH",
    )


def _own_type(line: Line) -> str:
    """The delay type on card 2, which overrides the header's; empty if there is none."""
    text = line.text.upper()
    kinds = re.findall("GR|PH", text[62:66] if len(text) == 80 and "\t" not in text else text)
    return kinds[0] if kinds else ""
