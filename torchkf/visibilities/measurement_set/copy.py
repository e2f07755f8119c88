"""A copy of a Measurement Set whose DATA, flags and weights are new."""

import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from torchkf.visibilities.measurement_set.column import blocks, declare, refers_to_others
from torchkf.visibilities.measurement_set.file import OWN_WEIGHTS, UNSOLVED, SetBlock, SetFile
from torchkf.visibilities.measurement_set.table_draft import DRAFT_PREFIX, TableDraft
from torchkf.visibilities.measurement_set.tables import TableRows, check_room, literal_name, table_errors
from torchkf.visibilities.rows.file import NewRows, RowWriter

_FAILED = "could not be written"
_NEW = ("DATA", "FLAG", "WEIGHT_SPECTRUM", "WEIGHT", "SIGMA")


@contextmanager
def copying(file: SetFile, path: Path, target: Path) -> Iterator[RowWriter]:
    """Make the copy at the scratch ``path``. Errors name ``target``."""
    with table_errors(target, _FAILED):
        _duplicate(file, path)
        draft = TableDraft(path)
    with closing(draft):
        with table_errors(target, _FAILED):
            writer = _CopyWriter(file, draft, target)
        yield writer
        with table_errors(target, _FAILED):
            writer.finish()
            draft.commit()


def _duplicate(file: SetFile, path: Path) -> None:
    check_room(path.parent)
    managers = [manager for manager in file.table.getdminfo().values() if any(map(_goes, manager["COLUMNS"]))]
    if refers_to_others(file) or any(file.path.glob("table.mf*")) or any(len(m["COLUMNS"]) > 1 for m in managers):
        # Each column that shares files with one that is to go gets files of its own.
        names = [name for manager in managers for name in manager["COLUMNS"]]
        apart = [{"TYPE": "StandardStMan", "NAME": f"Own{name}", "SPEC": {}, "COLUMNS": [name]} for name in names]
        others = [manager for manager in file.table.getdminfo().values() if not set(manager["COLUMNS"]) & set(names)]
        layout = {f"*{number}": manager for number, manager in enumerate([*others, *apart], 1)}
        file.table.copy(literal_name(path), deep=True, valuecopy=True, dminfo=layout).close()
        return
    shutil.copytree(file.path, path, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns(f"{DRAFT_PREFIX}*"))
    for folder in (path, *(each for each in path.rglob("*") if each.is_dir())):
        folder.chmod(folder.stat().st_mode | 0o700)


def _goes(column: str) -> bool:
    """Whether a copy replaces this column, or leaves it out. Imagers would prefer an old CORRECTED_DATA to DATA."""
    return column in (*_NEW[:3], "CORRECTED_DATA", "SIGMA_SPECTRUM") or column.endswith((UNSOLVED, OWN_WEIGHTS))


class _CopyWriter:
    def __init__(self, file: SetFile, draft: TableDraft, target: Path) -> None:
        self._file, self._draft, self._target = file, draft, target
        self._written = np.zeros(file.row_count, bool)
        draft.open()
        for name in filter(_goes, sorted(file.columns)):
            draft.drop(name)
        declare(file, draft, {"DATA": "complex", "FLAG": "boolean", "WEIGHT_SPECTRUM": "float"})

    def put(self, rows: NewRows) -> None:
        assert rows.weight is not None
        assert rows.unusable is not None
        (values,), weight = rows.values.values(), rows.weight
        with table_errors(self._target, _FAILED):
            if not rows.chosen.all():
                old = SetBlock(self._file, rows.numbers, rows.window.shape)
                values = np.where(rows.chosen, values, old.values(self._file.column))
                weight = np.where(rows.chosen, weight, old.weights())
            self._store(rows.numbers, values, rows.unusable | ~rows.chosen, weight)

    def _store(self, numbers: np.ndarray, values: np.ndarray, flag: np.ndarray, weight: np.ndarray) -> None:
        target = TableRows(self._draft.table, numbers)
        # The copy's files are its own, so WEIGHT and SIGMA may be changed where they lie.
        mean = (np.where(flag, 0, weight).sum(1) / (~flag).sum(1).clip(1)).astype(np.float32)
        sigma = np.where(mean > 0, 1 / np.sqrt(np.where(mean > 0, mean, 1)), -1)
        for name, array in zip(_NEW, (values, flag, weight, mean, sigma), strict=True):
            target.put(name, array)
        self._written[numbers] = True

    def finish(self) -> None:
        for numbers, old in blocks(self._file, ~self._written):
            values = old.values(self._file.column)
            self._store(numbers, values, np.ones(values.shape, bool), old.weights())
        self._draft.seal()
