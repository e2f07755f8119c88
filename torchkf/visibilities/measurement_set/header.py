"""The subtables of a Measurement Set: stations, fields and spectral windows."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchkf._support.errors import InputError
from torchkf.visibilities.measurement_set.tables import Table, open_table

MAX_STATIONS = 8192
CORRELATION_CODES = {"I": 1, "RR": 5, "RL": 6, "LR": 7, "LL": 8, "XX": 9, "XY": 10, "YX": 11, "YY": 12}


@dataclass(frozen=True, eq=False)
class Window:
    """Channel frequencies and widths in Hz, and correlation names, all in stored order."""

    frequencies: np.ndarray
    widths: np.ndarray
    correlations: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.frequencies), len(self.correlations)


class Header:
    """Reads the subtables of one open Measurement Set."""

    def __init__(self, path: Path, table: Table) -> None:
        self.path, self._table = path, table

    def stations(self) -> tuple[list[str], np.ndarray]:
        """Unique names and ITRF positions (station, 3). An empty or repeated name gets its row number."""
        with self._subtable("ANTENNA") as table:
            if not 2 <= table.nrows() <= MAX_STATIONS:
                raise InputError(f"{self.path}: lists {table.nrows()} antennas; 2 to {MAX_STATIONS} are supported")
            names, positions = [name.strip() for name in table.getcol("NAME")], table.getcol("POSITION")
        if positions.shape != (len(names), 3):
            raise InputError(f"{self.path}: the ANTENNA table's positions are not three numbers each")
        taken = Counter(names)
        for row, name in enumerate(names):
            if not name or taken[name] > 1:
                names[row] = f"{name}_{row}" if name else f"ANT{row}"
                while names[row] in taken:
                    names[row] += "_"
                taken[names[row]] = 1
        return names, positions

    def telescope(self) -> str:
        if "OBSERVATION" not in self._table.keywordnames():
            return ""
        with self._subtable("OBSERVATION") as table:
            return table.getcell("TELESCOPE_NAME", 0) if table.nrows() else ""

    def choose_field(self, used: list[int], wanted: int | str | None) -> tuple[int, tuple[float, float]]:
        """The wanted field, by name or number, among those that have rows; and its phase centre in radians."""
        with self._subtable("FIELD") as table:
            names = {number: table.getcell("NAME", self._row(table, "FIELD_ID", number)) for number in used}
            matches = used if wanted is None else [number for number in used if names[number] == wanted]
            matches = matches or [number for number in used if str(number) == str(wanted)]
            if len(matches) != 1:
                listing = ", ".join(f"{number} ({name!r})" for number, name in list(names.items())[:50])
                problem = "holds several fields" if matches else f"has no data of field {wanted!r}"
                raise InputError(f"{self.path}: {problem}; choose one with --field (field=): {listing}")
            direction = np.ravel(table.getcell("PHASE_DIR", matches[0]))[:2]
            frame = _frame(table, matches[0])
        if len(direction) != 2 or not np.isfinite(direction).all() or abs(direction[1]) > math.pi / 2 + 1e-9:
            raise InputError(f"{self.path}: the phase centre {direction.tolist()} is not a direction")
        if frame not in ("J2000", "ICRS"):
            warnings.warn(
                f"{self.path}: the phase centre is in {frame}, not J2000; so must the sky model be", stacklevel=2
            )
        return matches[0], (float(direction[0] % math.tau), float(direction[1]))

    def window(self, description: int) -> Window:
        """The channels and correlations of the rows with this DATA_DESC_ID."""
        with self._subtable("DATA_DESCRIPTION") as table:
            row = self._row(table, "DATA_DESC_ID", description)
            window, polarisation = table.getcell("SPECTRAL_WINDOW_ID", row), table.getcell("POLARIZATION_ID", row)
        with self._subtable("SPECTRAL_WINDOW") as table:
            row = self._row(table, "SPECTRAL_WINDOW_ID", window)
            frequencies, widths = table.getcell("CHAN_FREQ", row), np.abs(table.getcell("CHAN_WIDTH", row))
        with self._subtable("POLARIZATION") as table:
            codes = table.getcell("CORR_TYPE", self._row(table, "POLARIZATION_ID", polarisation)).tolist()
        sound = np.isfinite(frequencies).all() and (frequencies > 0).all() and frequencies.shape == widths.shape
        if not sound or not 0 < len(frequencies) == len(np.unique(frequencies)):
            raise InputError(f"{self.path}: spectral window {window} needs distinct, positive channel frequencies")
        names = {code: name for name, code in CORRELATION_CODES.items()}
        families = ({1}, {5, 6, 7, 8}, {9, 10, 11, 12})
        if not 0 < len(codes) == len(set(codes)) or not any(set(codes) <= family for family in families):
            raise InputError(f"{self.path}: correlation types {codes} are not linear (XX...), circular (RR...) or I")
        return Window(frequencies, widths, tuple(names[code] for code in codes))

    @contextmanager
    def _subtable(self, name: str) -> Iterator[Table]:
        link = self._table.getkeyword(name) if name in self._table.keywordnames() else None
        folder = Path(link.removeprefix("Table: ")) if isinstance(link, str) else None
        if folder is None or not (folder / "table.dat").is_file():
            raise InputError(f"{self.path}: the {name} table is missing")
        with open_table(folder) as table:
            yield table

    def _row(self, table: Table, label: str, number: int) -> int:
        if not 0 <= number < table.nrows():
            raise InputError(f"{self.path}: {label} {number} is used, but its table has {table.nrows()} rows")
        return number


def _frame(fields: Table, row: int) -> str:
    """The reference frame of a phase centre, which CASA stores as a code in each row."""
    measure = fields.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
    if "VarRefCol" not in measure:
        return measure.get("Ref", "J2000")
    code = fields.getcell(measure["VarRefCol"], row)
    names = dict(zip(measure.get("TabRefCodes", [0]), measure.get("TabRefTypes", ["J2000"]), strict=False))
    return str(names.get(code, code))
