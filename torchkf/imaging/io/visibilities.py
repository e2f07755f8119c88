"""Files of visibilities, opened for imaging."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchkf._support.errors import InputError
from torchkf._support.trial_read import try_sets
from torchkf.visibilities.measurement_set.tables import open_table, table_errors
from torchkf.visibilities.reader import VisibilityReader
from torchkf.visibilities.selection import Selection

_CORRECTED = "CORRECTED_DATA"


class Opened(NamedTuple):
    """A reader of one field's parallel hands, what to call its files, and the column that it reads."""

    reader: VisibilityReader
    name: str
    column: str


def open_visibilities(
    paths: Sequence[str | os.PathLike[str]],
    column: str | None,
    field: int | str | None,
    select: Selection,
    apply: Sequence[Path],
) -> Opened:
    """With no ``column``, read the corrected data if there are any; but solutions to ``apply`` belong to DATA."""
    column = column or ("DATA" if apply else _usual_column(paths))
    reader = VisibilityReader(paths, column=column, field=field, select=select, apply=apply, parallel_hands=True)
    if len(fields := reader.observation.fields) > 1:
        reader.close()
        names = ", ".join(f"{each.number} ({each.name})" for each in fields)
        raise InputError(f"{reader.label}: a film is of one field; give --field one of {names}")
    return Opened(reader, reader.label, column)


def _has_corrected(path: Path) -> bool:
    if not path.is_dir():
        return False
    with table_errors(path), open_table(path) as table:
        return _CORRECTED in table.colnames()


def _usual_column(paths: Sequence[str | os.PathLike[str]]) -> str:
    try_sets(paths)
    corrected = [_has_corrected(Path(path)) for path in paths]
    if any(corrected) and not all(corrected):
        raise InputError(
            f"{paths[corrected.index(True)]} has {_CORRECTED} and {paths[corrected.index(False)]} has not; "
            "correct them all, or give --column DATA"
        )
    return _CORRECTED if all(corrected) else "DATA"
