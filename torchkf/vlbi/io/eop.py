"""Earth orientation tables: IERS C04 (the 20, 14 and 08 layouts) and finals2000A."""

import os
import re

import astropy_iers_data
import erfa
import numpy as np

from torchkf._support.errors import InputError
from torchkf.vlbi.io.lines import Line, after_header, number_table, read_lines
from torchkf.vlbi.model.orientation import EopTable

_C04_RECORD = r"\d{4}\s+\d\d?\s+\d\d?\s+\d"
_FINALS_RECORD = r"[ \d]{4,6} \d{5}\.\d\d [IP] "
_LARGEST_USUAL_DX_MAS = 10.0


def read_eop(path: str | os.PathLike[str] | None = None) -> EopTable:
    """Read a table. The default is the C04 of astropy-iers-data, continued by its rapid values and predictions.

    Returns:
        The table, for the ``eop`` of `solve_session`, `RealTimeFilter` and `simulate_session`.

    Raises:
        InputError: The file is damaged, is not C04 or finals2000A, or holds the nutation of IAU 1980.
    """
    if path is not None:
        return _read(path)
    final = _read(astropy_iers_data.IERS_B_FILE)
    # Only the end of the rapid series can be newer than C04.
    rapid = np.array(_finals_rows(read_lines(astropy_iers_data.IERS_A_FILE)[-1000:]))
    rapid = rapid[rapid[:, 0] > final.mjd[-1]]
    mjd, values = np.concatenate([final.mjd, rapid[:, 0]]), np.concatenate([final.values, rapid[:, 1:]])
    return EopTable(mjd, values, "astropy-iers-data", final_until=float(final.mjd[-1]))


def _read(path: str | os.PathLike[str]) -> EopTable:
    lines = after_header(read_lines(path), f"{_C04_RECORD}|{_FINALS_RECORD}", path, "C04 or finals2000A records")
    rows = np.array(_c04_rows(lines) if re.match(_C04_RECORD, lines[0].text.lstrip()) else _finals_rows(lines))
    if len(rows) < 4:
        raise InputError(f"{path}: has {len(rows)} epochs, and interpolation needs four")
    for faulty, cause in (
        (np.diff(rows[:, 0], prepend=-np.inf) <= 0, "the dates do not increase"),
        ((np.abs(rows[:, 1:]) > 2000).any(axis=1), "a value is over 2 arcseconds or 2 seconds"),
    ):
        if faulty.any():
            raise lines[int(faulty.argmax())].error(cause)
    # The IERS publishes each series twice in one layout, and nothing in a record tells the two apart.
    if np.median(np.abs(rows[:, 4])) > _LARGEST_USUAL_DX_MAS:
        raise InputError(
            f"{path}: holds dPsi and dEps of the IAU 1980 nutation where dX and dY are expected; "
            "use the series for IAU 2000, such as finals2000A.all or eopc04.1962-now"
        )
    return EopTable(rows[:, 0], rows[:, 1:], str(path))


def _c04_rows(lines: list[Line]) -> np.ndarray:
    first = lines[0].words(10, "a C04 record")
    # The 20 C04 layout has the hour before the MJD; the older one has the length of day before dX and dY.
    columns = (4, 5, 6, 7, 8, 9) if lines[0].number(first[3], "the hour or MJD") < 24 else (3, 4, 5, 6, 8, 9)
    table = number_table(lines, len(first), (0, 1, 2, *columns), "a C04 record")
    year, month, day, _ = erfa.jd2cal(erfa.DJM0, np.clip(table[:, 3], 0, 1e6))
    if (wrong := (table[:, :3] != np.column_stack([year, month, day])).any(axis=1)).any():
        raise lines[int(wrong.argmax())].error("the MJD does not match the date")
    return np.column_stack([table[:, 3], 1000 * np.clip(table[:, 4:], -1e9, 1e9)])


def _finals_rows(lines: list[Line]) -> list[list[float]]:
    rows = []
    while lines and len(lines[-1].text) == 15:  # the file ends with dates that have no values yet
        lines = lines[:-1]
    for line in lines:
        text = line.text.expandtabs()
        if len(text) < 78 or text[16] + text[57] not in ("II", "IP", "PI", "PP", "ii", "ip", "pi", "pp"):
            raise line.error("not a finals2000A record in its fixed columns; is the file cut short?")
        mjd, x, y, ut1 = line.numbers((text[7:15], text[18:27], text[37:46], text[58:68]), "Earth orientation")
        nutation = line.numbers((text[97:106].strip() or "0", text[116:125].strip() or "0"), "dX and dY")
        rows.append([mjd, 1000 * x, 1000 * y, 1000 * ut1, *nutation])
    return rows
