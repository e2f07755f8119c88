"""Sequences from a table of text with a header: one row a time step."""

import csv
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from torchkf._support.errors import InputError, did_you_mean
from torchkf._support.text import read_text

# The columns that are taken for each role unless the caller names them.
_USUAL = {
    "y": r"y[ _]?\d*",
    "x": r"x[ _]?\d*",
    "controls": r"(u|controls?)[ _]?\d*",
    "times": r"t|times?",
    "run": r"run|sequence",
}
ROLES = tuple(_USUAL)
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")


def read_table(path: Path, columns: Mapping[str, Sequence[str]]) -> list[dict[str, np.ndarray]]:
    """Each run's ``y``, and any ``x``, ``controls`` and ``times``, in the order in which the runs first appear."""
    header, rows, decimal_comma = _rows(path)
    places = _places(path, header, columns)
    labels = places.pop("run", [])
    runs: dict[tuple[str, ...], dict[str, list[list[float]]]] = {}
    for line, cells in rows:
        if not any(cells) and (labels or set(places) - {"y", "x"}):
            continue  # it only separates; where a row needs no label, time or control, it is a step without data
        if len(cells) < len(header) or any(cells[len(header) :]):
            raise InputError(f"{path}, line {line}: {len(cells)} cells, but the header has {len(header)}")
        label = tuple(unicodedata.normalize("NFKC", cells[index]).casefold() for index in labels)
        run = runs.setdefault(label, {role: [] for role in places})
        for role, indices in places.items():
            run[role].append([])
            for index in indices:
                value = _number(cells[index], decimal_comma)
                if value is None or (math.isnan(value) and role not in ("y", "x")):
                    found = repr(cells[index][:40])
                    raise InputError(f"{path}, line {line}: column '{header[index]}' needs a number, not {found}")
                run[role][-1].append(value)
    if not runs:
        raise InputError(f"{path}: no rows below the header")
    if lone := [" ".join(label) for label, run in runs.items() if label and len(run["y"]) == 1]:
        warnings.warn(f"{path}: the run '{lone[0]}' has one row; is it a total, or a misspelt label?", stacklevel=2)
    return [
        {role: np.array(values)[:, 0] if role == "times" else np.array(values) for role, values in run.items()}
        for run in runs.values()
    ]


def _rows(path: Path) -> tuple[list[str], list[tuple[int, list[str]]], bool]:
    lines = read_text(path).rstrip(" \n").split("\n")
    first = next((number for number, line in enumerate(lines) if line.strip() and line.lstrip()[0] != "#"), None)
    if first is None:
        raise InputError(f"{path}: empty; expected a header and rows of numbers")
    if named := re.fullmatch(r"sep=(.)", lines[first].strip(" ")):  # as Excel writes
        delimiter, first = named[1], first + 1
    else:
        delimiter = max(",;\t", key=re.sub(r'"[^"]*"', "", lines[first]).count)
    text = "\n".join(lines[first:])
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        rows = [(first + reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {first + reader.line_num}: {error}") from error
    header = rows[0][1] if rows else []
    while header and not header[-1]:
        header.pop()
    rows = [(line, cells) for line, cells in rows[1:] if not (cells and cells[0].startswith("#"))]
    # In a table of one column an empty line is a missing value.
    rows = [(line, cells or [""]) for line, cells in rows if len(header) == 1 or cells not in ([], [""])]
    return header, rows, delimiter != ","


def _places(path: Path, header: list[str], columns: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    folded = [name.casefold() for name in header]
    places = {}
    for role, names in columns.items():
        for name in names:
            if (count := header.count(name) or folded.count(name.casefold())) != 1:
                fault = "appears twice" if count else f"is not among {', '.join(header)}{did_you_mean(name, header)}"
                raise InputError(f"{path}: the column '{name}' {fault}")
        places[role] = [header.index(name) if name in header else folded.index(name.casefold()) for name in names]
    if not columns:
        for role, pattern in _USUAL.items():
            found = [index for index, name in enumerate(folded) if re.fullmatch(pattern, name)]
            places[role] = sorted(found, key=lambda index: int(re.sub(r"\D", "", folded[index]) or 0))
            if len({folded[index] for index in found}) < len(found):
                raise InputError(f"{path}: a column of {role} appears twice")
    if not places.get("y"):
        raise InputError(f"{path}: no column is y, y1, y2, ... among {', '.join(header)}; name them with 'columns'")
    if len(places.get("times", ())) > 1:
        raise InputError(f"{path}: more than one column gives the time")
    return {role: indices for role, indices in places.items() if indices}


def _number(cell: str, decimal_comma: bool) -> float | None:
    if cell.casefold() in _MISSING:
        return math.nan
    try:
        value = float((cell.replace(",", ".") if decimal_comma else cell).replace("\u2212", "-").replace("_", "?"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None
