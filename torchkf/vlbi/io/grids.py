"""The global tables: GPT3, VMF3, and the loading by atmospheric tides and by the ocean pole tide."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.text import read_text
from torchkf.vlbi.io.lines import MAX_CATALOGUE_BYTES, Line, after_header, read_lines
from torchkf.vlbi.model.climate import GPT3_COLUMNS, VMF3_DEGREE
from torchkf.vlbi.model.grid import GlobalGrid

_RECORD = re.compile(r"\s*([-+]?[\d.]+([ed][-+]?\d+)?\s+){3}", re.IGNORECASE)
_VMF3_SETS = ("bh", "bw", "ch", "cw")


@dataclass(frozen=True, repr=False)
class _Nodes:
    """A grid's lines. Only the few around the stations are ever parsed: all of them would take seconds."""

    origin: str
    texts: list[str]
    records: np.ndarray  # indices into the texts
    columns: int
    latitude_first: bool
    largest: float

    def parse(self, record: int) -> tuple[Line, np.ndarray, np.ndarray]:
        """The line, its latitude and longitude, and its values."""
        line = Line(self.origin, int(self.records[record]) + 1, self.texts[self.records[record]])
        numbers = np.array(line.numbers(line.words(self.columns + 2, "a node")[: self.columns + 2], "a node"))
        if np.abs(numbers[2:]).max() > self.largest:
            raise line.error(f"a value is over {self.largest:g}, which this table cannot hold")
        return line, numbers[:2] if self.latitude_first else numbers[1::-1], numbers[2:]


@dataclass(frozen=True, repr=False)
class _Lookup:
    nodes: _Nodes
    first: np.ndarray
    step: np.ndarray
    strides: tuple[int, int]

    def __call__(self, row: int, column: int) -> np.ndarray:
        line, place, values = self.nodes.parse(row * self.strides[0] + column * self.strides[1])
        if np.abs((place - self.first - self.step * (row, column) + 180) % 360 - 180).max() > 1e-3:
            raise line.error("the node is out of its place in a regular grid")
        return values


def read_gpt3(path: Path) -> GlobalGrid:
    """The grid of 5 degrees or of 1 degree."""
    return _read_grid(path, GPT3_COLUMNS, latitude_first=True, largest=2e5)


def read_atmospheric_tides(path: Path) -> GlobalGrid:
    """The displacements of van Dam and Ray in mm."""
    return _read_grid(path, 12, latitude_first=False, largest=20)


def read_ocean_pole_tide(path: Path) -> GlobalGrid:
    """The coefficients of Desai (2002)."""
    return _read_grid(path, 6, latitude_first=False, largest=5)


def _read_grid(path: Path, columns: int, *, latitude_first: bool, largest: float) -> GlobalGrid:
    texts = read_text(path, max_bytes=MAX_CATALOGUE_BYTES).split("\n")
    start = next((row for row, text in enumerate(texts) if _RECORD.match(text)), len(texts))
    records = np.array([row for row in range(start, len(texts)) if texts[row].lstrip()[:1] not in "#%"], dtype=int)
    if len(records) < 4:
        raise InputError(f"{path}: holds no grid of nodes with two coordinates and {columns} values")
    nodes = _Nodes(str(path), texts, records, columns, latitude_first, largest)
    (_, first, _), (_, second, _), (end, last, _) = map(nodes.parse, (0, 1, -1))
    fast = int(np.abs(second - first).argmax())
    # A longitude may wrap from 180 to -180 degrees inside the table.
    step = np.full(2, (second - first)[fast])
    across = round(((last - first)[fast] * np.sign(step[fast]) % 360 or 360) / max(abs(step[fast]), 1e-3)) + 1
    if across < len(records):
        step[1 - fast] = (nodes.parse(across)[1] - first)[1 - fast]
    counts = (len(records) // across, across) if fast else (across, len(records) // across)
    if len(records) % across or (counts * np.abs(step) < [179.99, 359.99]).any() or min(counts) < 2:
        raise end.error("the nodes do not make a whole grid of the globe; is the file cut short?")
    lookup = _Lookup(nodes, first, step, (across, 1) if fast else (1, across))
    lookup(counts[0] - 1, counts[1] - 1)
    return GlobalGrid((first[0], first[1]), (step[0], step[1]), counts[0], lookup)


def read_vmf3(path: Path) -> np.ndarray:
    """The harmonics (4, 2, 91, 5) of b and c, from TU Wien's vmf3.m or from a table of its numbers."""
    lines, pairs = read_lines(path, "#%"), np.transpose(np.tril_indices(VMF3_DEGREE + 1)).tolist()
    table = np.full((4, 2, len(pairs), 5), np.nan)
    program = " ".join(line.text for line in lines).lower()
    if arrays := re.findall(r"\b([ab])nm_([bc][hw])\s*=\s*\[([^\]]*)\]", program):
        for part, name, numbers in arrays:
            values = lines[0].numbers(re.sub(r"\.\.\.|[;,]", " ", numbers).split(), f"{part}nm_{name}")
            if len(values) == table[0, 0].size:
                table[_VMF3_SETS.index(name), "ab".index(part)] = np.reshape(values, (-1, 5))
    else:
        for line in after_header(lines, r"[bc][hw]\s+[ab]\s", path, "VMF3 coefficients"):
            name, part, *words = (word.lower() for word in line.words(9, "a harmonic"))
            pair = [line.integer(word, "the degree or order") for word in words[:2]]
            if name not in _VMF3_SETS or part not in ("a", "b") or pair not in pairs:
                raise line.error(f"expected bh, bw, ch or cw, then a or b, a degree up to {VMF3_DEGREE} and an order")
            table[_VMF3_SETS.index(name), "ab".index(part), pairs.index(pair)] = line.numbers(words[2:7], "a term")
    if not (np.abs(table) < 1).all():
        raise InputError(f"{path}: expected 8 sets of {len(pairs)} harmonics below 1; is the file cut short?")
    return table
