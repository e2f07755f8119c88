"""What the reader asks of a file, whatever its format. Values and signs are those of a Measurement Set."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from torchkf._support.errors import InputError

MAX_STATIONS = 8192
# The codes that AIPS gave the correlations, which UVFITS and uvh5 both use.
AIPS_CORRELATIONS = {1: "I", -1: "RR", -2: "LL", -3: "RL", -4: "LR", -5: "XX", -6: "YY", -7: "XY", -8: "YX"}


@dataclass(frozen=True, eq=False)
class Window:
    """A spectral window: its number in the file, frequencies and widths in Hz, and correlations, all as stored."""

    number: int
    frequencies: np.ndarray
    widths: np.ndarray
    correlations: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.frequencies), len(self.correlations)


class Centre(NamedTuple):
    """A phase centre as stored: two angles in radians, its frame, that of the uvw, and whether it moves."""

    angles: tuple[float, float]
    frame: str
    uvw_frame: str
    moves: bool = False


class RowKeys(NamedTuple):
    """What tells rows apart, each (row,). A description stands for a set of windows; scans may be unnumbered."""

    time: np.ndarray
    field: np.ndarray
    description: np.ndarray
    antenna1: np.ndarray
    antenna2: np.ndarray
    scan: np.ndarray | None = None
    feeds: tuple[np.ndarray, np.ndarray] | None = None


class Block(Protocol):
    """One window of some rows. Each call gives a new array (row, channel, correlation), which the caller may change."""

    def values(self, column: str) -> np.ndarray: ...

    def weights(self) -> np.ndarray: ...

    def flags(self) -> np.ndarray: ...

    def uvw(self) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class NewRows:
    """New values (row, channel, correlation) for one window of the ascending rows ``numbers``.

    Attributes:
        values: by the name of their column.
        chosen: (row, channel, 1) where the values count; elsewhere the data were not selected.
        unusable: where a value is to be flagged, or None to leave the flags alone.
        weight: the weights of the values, or None to leave the weights alone.
    """

    numbers: np.ndarray
    window: Window
    values: dict[str, np.ndarray]
    chosen: np.ndarray
    unusable: np.ndarray | None = None
    weight: np.ndarray | None = None


class RowWriter(Protocol):
    """Takes the new rows of one file."""

    def put(self, rows: NewRows) -> None: ...


class VisibilityFile(ABC):
    """One file, which is opened again on demand after `close`.

    Attributes:
        names, positions: unique station names, and ITRF metres (station, 3).
        turned_feeds: whether the feeds are at an angle to north on the sky, or turn with the parallactic angle.
        row_values: how many visibilities must be loaded to read any of a row, if that is more than a window's.
    """

    format: str
    path: Path
    row_count: int
    names: list[str]
    positions: np.ndarray
    telescope: str
    turned_feeds: bool
    row_values = 0

    @abstractmethod
    def errors(self) -> AbstractContextManager[None]:
        """Turn the exceptions of the format's library into one line that names the file."""

    @abstractmethod
    def close(self) -> None:
        """Release the file."""

    @abstractmethod
    def keys(self, numbers: np.ndarray) -> RowKeys:
        """Of these ascending rows."""

    @abstractmethod
    def antennas(self, numbers: np.ndarray) -> np.ndarray:
        """(2, row) indices into ``names``."""

    @abstractmethod
    def intervals(self, numbers: np.ndarray) -> np.ndarray:
        """The integration times that the file states for a few rows, in seconds."""

    @abstractmethod
    def field_name(self, number: int) -> str:
        """Of a field that has rows."""

    @abstractmethod
    def centre(self, number: int) -> Centre:
        """Of a field that has rows."""

    @abstractmethod
    def window_numbers(self, description: int) -> list[int]:
        """The spectral windows that rows of this description hold."""

    @abstractmethod
    def window(self, description: int, number: int) -> Window:
        """One of those."""

    @abstractmethod
    def block(self, numbers: np.ndarray, window: Window) -> Block:
        """These ascending rows, which share a description."""

    def _set_stations(self, names: Sequence[str], positions: np.ndarray) -> None:
        """An empty or repeated name gets its row number."""
        if not 2 <= len(names) <= MAX_STATIONS:
            raise InputError(f"{self.path}: lists {len(names)} antennas; 2 to {MAX_STATIONS} are supported")
        if positions.shape != (len(names), 3):
            raise InputError(f"{self.path}: the antennas' positions are not three numbers each")
        self.names, self.positions = list(names), positions.astype(np.float64)
        taken = Counter(name.strip() for name in names)
        for row, name in enumerate(map(str.strip, names)):
            if not name or taken[name] > 1:
                self.names[row] = f"{name}_{row}" if name else f"ANT{row}"
                while self.names[row] in taken:
                    self.names[row] += "_"
                taken[self.names[row]] = 1

    def _checked_window(
        self, number: int, frequencies: np.ndarray, widths: np.ndarray, codes: Sequence[int], names: dict[int, str]
    ) -> Window:
        sound = np.isfinite(frequencies).all() and (frequencies > 0).all() and frequencies.shape == widths.shape
        if not sound or not 0 < len(frequencies) == len(np.unique(frequencies)):
            raise InputError(f"{self.path}: spectral window {number} needs distinct, positive channel frequencies")
        correlations = tuple(names.get(code, "?") for code in codes)
        letters = set("".join(correlations))
        if not 0 < len(codes) == len(set(codes)) or not any(letters <= set(family) for family in ("I", "RL", "XY")):
            raise InputError(
                f"{self.path}: correlation types {list(codes)} are not linear (XX...), circular (RR...) or I"
            )
        return Window(number, frequencies.astype(np.float64), np.abs(widths).astype(np.float64), correlations)


def only_data(path: Path, columns: Sequence[str]) -> None:
    """Refuse any column but DATA, in a format that has no others."""
    if other := [name for name in columns if name != "DATA"]:
        raise InputError(f"{path}: has one set of visibilities, DATA, and no column {other[0]!r}")


def angles_differ(angles: np.ndarray, expected: float = 0.0) -> bool:
    """Whether any of these feed angles, in radians, is more than a milliradian from ``expected`` or its opposite."""
    return any(abs(math.remainder(angle - expected, math.pi)) > 1e-3 for angle in angles[np.isfinite(angles)].tolist())


def consecutive(numbers: np.ndarray) -> Iterator[tuple[slice, int]]:
    """The stretches of ascending row numbers that have no gap: each as a slice of them, with its first row."""
    edges = [0, *(np.flatnonzero(np.diff(numbers) != 1) + 1).tolist(), len(numbers)]
    return ((slice(low, high), int(numbers[low])) for low, high in pairwise(edges))
