"""The subtables of a Measurement Set: stations, feeds, fields and spectral windows."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from torchkf._support.errors import InputError
from torchkf.visibilities.measurement_set.tables import Table, open_table
from torchkf.visibilities.rows.file import Centre, angles_differ
from torchkf.visibilities.rows.frames import is_fixed, to_j2000

CORRELATION_CODES = {"I": 1, "RR": 5, "RL": 6, "LR": 7, "LL": 8, "XX": 9, "XY": 10, "YX": 11, "YY": 12}
_UNITS = {"TIME": "s", "INTERVAL": "s", "UVW": "m", "POSITION": "m", "PHASE_DIR": "rad", "CHAN_FREQ": "Hz"}


class Header:
    """Reads the subtables of one open Measurement Set."""

    def __init__(self, path: Path, table: Table) -> None:
        self.path, self._table = path, table
        self._check_units(table, "TIME", "INTERVAL", "UVW")

    def stations(self) -> tuple[list[str], np.ndarray]:
        """Names and ITRF positions (station, 3)."""
        with self._subtable("ANTENNA") as table:
            self._check_units(table, "POSITION")
            return (table.getcol("NAME"), table.getcol("POSITION")) if table.nrows() else ([], np.zeros((0, 3)))

    def telescope(self) -> str:
        if "OBSERVATION" not in self._table.keywordnames():
            return ""
        with self._subtable("OBSERVATION") as table:
            return table.getcell("TELESCOPE_NAME", 0) if table.nrows() else ""

    def turned_feeds(self) -> bool:
        """Whether a mount is alt-az, or a first receptor is at an angle."""
        with self._subtable("ANTENNA") as table:
            if any("ALT-AZ" in mount.upper() or "NASMYTH" in mount.upper() for mount in table.getcol("MOUNT")):
                return True
        if not (self.path / "FEED" / "table.dat").is_file():
            return False
        with self._subtable("FEED") as table:
            rows = [row for row in range(table.nrows()) if table.iscelldefined("RECEPTOR_ANGLE", row)]
            return angles_differ(np.array([table.getcell("RECEPTOR_ANGLE", row)[0] for row in rows]))

    def field_names(self) -> list[str]:
        with self._subtable("FIELD") as table:
            return table.getcol("NAME") if table.nrows() else []

    def centre(self, field: int) -> Centre:
        with self._subtable("FIELD") as table:
            self._check_units(table, "PHASE_DIR")
            terms, frame = np.ravel(table.getcell("PHASE_DIR", field)), _frame(table, "PHASE_DIR", field)
            ephemeris = "EPHEMERIS_ID" in table.colnames() and table.getcell("EPHEMERIS_ID", field) >= 0
        if len(terms) < 2:
            raise InputError(f"{self.path}: the phase centre {terms.tolist()} is not a direction")
        # Many writers label UVW as ITRF, whatever it is. It is then in the frame of the phase centre.
        uvw_frame = _frame(self._table, "UVW", 0, default=frame)
        moves = bool(ephemeris or terms[2:].any())
        return Centre((float(terms[0]), float(terms[1])), frame, uvw_frame if is_fixed(uvw_frame) else frame, moves)

    def direction(self, field: int, column: str) -> tuple[float, float]:
        """Another of a field's directions, in J2000 radians; DELAY_DIR if there is no such column."""
        with self._subtable("FIELD") as table:
            column = column if column in table.colnames() else "DELAY_DIR"
            angles, frame = np.ravel(table.getcell(column, field))[:2].tolist(), _frame(table, column, field)
        if not is_fixed(frame):
            raise InputError(f"{self.path}: {column} is in the frame {frame}, which moves among the stars")
        return to_j2000(Centre(tuple(angles), frame, frame))[0]

    def descriptions(self) -> list[tuple[int, int]]:
        """The window and the polarisation set-up of each DATA_DESC_ID."""
        with self._subtable("DATA_DESCRIPTION") as table:
            return [
                (table.getcell("SPECTRAL_WINDOW_ID", row), table.getcell("POLARIZATION_ID", row))
                for row in range(table.nrows())
            ]

    def window(self, window: int, polarisation: int) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Channel frequencies and widths, and the codes of the correlations."""
        with self._subtable("SPECTRAL_WINDOW") as table:
            self._check_units(table, "CHAN_FREQ")
            row = self.row(table.nrows(), "SPECTRAL_WINDOW_ID", window)
            frequencies, widths = table.getcell("CHAN_FREQ", row), table.getcell("CHAN_WIDTH", row)
        with self._subtable("POLARIZATION") as table:
            codes = table.getcell("CORR_TYPE", self.row(table.nrows(), "POLARIZATION_ID", polarisation))
        return frequencies, widths, codes.tolist()

    def row(self, rows: int, label: str, number: int) -> int:
        """``number``, provided that a subtable of so many rows has it."""
        if not 0 <= number < rows:
            raise InputError(f"{self.path}: {label} {number} is used, but its table has {rows} rows")
        return number

    @contextmanager
    def _subtable(self, name: str) -> Iterator[Table]:
        link = self._table.getkeyword(name) if name in self._table.keywordnames() else None
        folder = Path(link.removeprefix("Table: ")) if isinstance(link, str) else None
        if folder is None or not (folder / "table.dat").is_file():
            raise InputError(f"{self.path}: the {name} table is missing")
        with open_table(folder) as table:
            yield table

    def _check_units(self, table: Table, *columns: str) -> None:
        for column in columns:
            stated = {str(unit) for unit in np.ravel(table.getcolkeywords(column).get("QuantumUnits", []))}
            if other := {unit for unit in stated if unit.lower() not in ("", _UNITS[column].lower())}:
                raise InputError(
                    f"{self.path}: column {column} is in {min(other)}, and a Measurement Set must have it in "
                    f"{_UNITS[column]}; convert its values and set its QuantumUnits"
                )


def _frame(table: Table, column: str, row: int, default: str = "J2000") -> str:
    """The reference frame of a measure, which CASA stores as a code in each row."""
    measure = table.getcolkeywords(column).get("MEASINFO", {})
    if "VarRefCol" not in measure:
        return measure.get("Ref", default).upper()
    code = table.getcell(measure["VarRefCol"], row)
    names = dict(zip(measure.get("TabRefCodes", [0]), measure.get("TabRefTypes", ["J2000"]), strict=False))
    return str(names.get(code, code)).upper()
