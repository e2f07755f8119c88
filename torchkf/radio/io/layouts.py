"""Array layouts: tables of station names and ITRF positions."""

import math
import os
import re

import torch

from torchkf._support.errors import InputError
from torchkf._support.text import read_text
from torchkf.visibilities.data import Layout
from torchkf.visibilities.rows.file import MAX_STATIONS
from torchkf.visibilities.sky.fields import (
    is_comment,
    is_number,
    is_sheet_hint,
    number,
    separator_of,
    shown,
    split_fields,
    unquote,
)

MAX_LAYOUT_BYTES = 16 << 20
_EARTH_RADIUS_M = (6.34e6, 6.40e6)
_AXIS_HEADING = re.compile(r"(?:itrf[ _]?)?([xyz])[ _]*(?:m|\(m\)|\[m\])?")
_NAME_HEADINGS = ("name", "station", "antenna", "pad")


def read_layout(path: str | os.PathLike[str]) -> Layout:
    """Read ``name, x, y, z`` in ITRF metres.

    A heading may give the columns in any order. Without one, the first three large numbers in a row are the
    position and the first other word is the name, which covers the layout files of CASA and simms.
    """
    columns: dict[str, int] | None = None
    separator: str | None = None
    stations: dict[str, list[float]] = {}
    for line_number, line in enumerate(read_text(path, max_bytes=MAX_LAYOUT_BYTES).split("\n"), 1):
        try:
            if is_comment(line) or is_sheet_hint(line):
                continue
            own = separator_of(line, ";\t,")
            if heading := _heading(_fields(line, own)):
                columns, separator = heading, own
                continue
            # The heading decides, unless the row does not fit it.
            fields = _fields(line, separator or own)
            fields = fields if len(fields) > 2 and not (separator == " " and ", " in line) else _fields(line, own)
            if not any(fields):
                continue
            name, position = _station(fields, columns)
            name = name or f"ANT{len(stations)}"
            if name in stations:
                raise ValueError(f"station {shown(name)} is listed twice")
            if len(stations) == MAX_STATIONS:
                raise ValueError(f"more than the limit of {MAX_STATIONS} stations")
            stations[name] = position
        except ValueError as error:
            raise InputError(f"{path}, line {line_number}: {error}") from error
    if len(stations) < 2:
        raise InputError(f"{path}: a layout needs at least two stations, and this has {len(stations)}")
    return Layout(tuple(stations), torch.tensor(list(stations.values()), dtype=torch.float64))


def _fields(line: str, separator: str) -> list[str]:
    return [unquote(field) for field in split_fields(line, [separator])]


def _heading(fields: list[str]) -> dict[str, int] | None:
    words = [field.lower() for field in fields]
    axes = [(match[1], place) for place, word in enumerate(words) if (match := _AXIS_HEADING.fullmatch(word))]
    if sorted(axis for axis, _ in axes) != ["x", "y", "z"]:
        return None
    names = [words.index(word) for word in _NAME_HEADINGS if word in words]
    return dict(axes) | {"count": len(words)} | ({"name": names[0]} if names else {})


def _station(fields: list[str], columns: dict[str, int] | None) -> tuple[str, list[float]]:
    # A comma that is still inside a field is a decimal comma.
    values = [field.replace(",", ".") for field in fields]
    if columns is None:
        columns = _guess_columns(values)
    elif any(fields[columns["count"] :]) or len(fields) <= max(
        place for key, place in columns.items() if key != "count"
    ):
        raise ValueError(f"{len(fields)} fields, but the heading has {columns['count']}")
    position = [number(values[columns[axis]]) for axis in "xyz"]
    if not _on_earth(position):
        raise ValueError(f"{position} is not on the Earth's surface; positions are ITRF x, y, z in metres")
    return fields[columns["name"]] if "name" in columns else "", position


def _guess_columns(values: list[str]) -> dict[str, int]:
    triples = [first for first in range(len(values) - 2) if all(map(is_number, values[first : first + 3]))]
    if not triples:
        raise ValueError("expected a station such as 'name, x, y, z', or that heading")
    fitting = [first for first in triples if _on_earth([number(value) for value in values[first : first + 3]])]
    if len(fitting) > 1:
        raise ValueError("it is unclear which numbers are x, y and z; add a heading")
    first = (fitting or triples)[0]
    words = [place for place, value in enumerate(values) if value and (place < first or not is_number(value))]
    return {"x": first, "y": first + 1, "z": first + 2} | ({"name": words[0]} if words else {})


def _on_earth(position: list[float]) -> bool:
    return _EARTH_RADIUS_M[0] < math.hypot(*position) < _EARTH_RADIUS_M[1]
