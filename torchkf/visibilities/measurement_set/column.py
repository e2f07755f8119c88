"""New columns in an existing Measurement Set, with their flags and weights. They appear together or not at all."""

import math
import os
import re
import shutil
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from torchkf._support.errors import InputError
from torchkf.visibilities.measurement_set.file import FLAG_COUNT, MARK, OWN_WEIGHTS, UNSOLVED, SetBlock, SetFile
from torchkf.visibilities.measurement_set.locks import TableLock
from torchkf.visibilities.measurement_set.table_draft import TableDraft
from torchkf.visibilities.measurement_set.tables import (
    TableRows,
    allow_open_tables,
    casacore_tables,
    table_errors,
    tiled_column,
)
from torchkf.visibilities.rows.file import NewRows

_OPTIONAL_COLUMNS = ("DATA", "FLOAT_DATA", "LAG_DATA", "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "VIDEO_POINT")
_FAILED = "the column could not be written, and the file is unchanged"
_BLOCK_VALUES = 1 << 21


@dataclass(frozen=True)
class NewColumns:
    """What to write: the columns' names, whether flags and weights go with them, and a note to keep with each."""

    names: tuple[str, ...]
    flags: bool = False
    weights: bool = False
    mark: str | None = None


def check_column(files: Sequence[SetFile], name: str, *, overwrite: bool) -> None:
    """Refuse a column that must not or cannot be written."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise InputError(f"{name!r} is not a column name: use up to 64 letters, digits and underscores")
    if name.upper() in {*casacore_tables().required_ms_desc(), *_OPTIONAL_COLUMNS} or name.endswith(
        (UNSOLVED, OWN_WEIGHTS)
    ):
        raise InputError(f"{name} is one of a Measurement Set's own columns and is never written; choose another name")
    needed: Counter[int] = Counter()
    for file in files:
        with file.errors():
            _check_file(file, name, overwrite)
            cell = min(file.table.getcell("FLAG", row).size for row in (0, file.row_count - 1))
        device = file.path.stat().st_dev
        needed[device] += 8 * file.row_count * cell
        if needed[device] > (free := shutil.disk_usage(file.path).free):
            raise InputError(
                f"{file.path}: column {name} needs {needed[device] / 1e6:,.1f} MB; {free / 1e6:,.1f} MB is free"
            )


def _check_file(file: SetFile, name: str, overwrite: bool) -> None:
    if name in file.columns and name not in file.visibility_columns:
        raise InputError(f"{file.path}: column {name} does not hold visibilities and is never replaced")
    if name in file.columns and not overwrite:
        raise InputError(f"{file.path}: column {name} exists; pass --overwrite (overwrite=True) to replace it")
    # The mode is checked too, so that the superuser also respects a write-protected set.
    own = [file.path, *file.path.glob("table.*")]
    if not all(os.access(path, os.W_OK) and path.stat().st_mode & 0o222 for path in own):
        raise InputError(f"{file.path}: is read-only, so column {name} cannot be added; work on a writable copy")
    if refers_to_others(file):
        raise InputError(f"{file.path}: only refers to other tables, so column {name} cannot be added; give those")
    if any(file.path.glob("table.mf*")):
        raise InputError(f"{file.path}: keeps all its columns in one file, so column {name} cannot be added safely")
    # casacore shares one table among all the handles of a process, and ours are read-only.
    if file.table.iswritable():
        raise InputError(f"{file.path}: this program has it open for writing, which could undo the change; close it")


def check_unused(files: Sequence[SetFile]) -> None:
    """Refuse, before any work is done, sets that another process has open."""
    for file in files:
        file.close_everywhere()
        TableLock(file.path).close()


def refers_to_others(file: SetFile) -> bool:
    """Whether the set is a selection or a concatenation of other tables."""
    return [os.path.realpath(part) for part in file.table.partnames()] != [os.path.realpath(file.path)]


def blocks(file: SetFile, rows: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, SetBlock]]:
    """All rows, or those of a mask, in parts of one cell shape."""
    descriptions = file.table.getcol("DATA_DESC_ID")
    for key in np.unique(descriptions):
        numbers = np.flatnonzero((descriptions == key) & (True if rows is None else rows))
        if len(numbers):
            shape = file.table.getcell("FLAG", int(numbers[0])).shape
            size = max(1, _BLOCK_VALUES // math.prod(shape))
            for first in range(0, len(numbers), size):
                yield numbers[first : first + size], SetBlock(file, numbers[first : first + size], shape)


def declare(file: SetFile, draft: TableDraft, kinds: dict[str, str]) -> None:
    """Add columns of these value types to the draft, with cells like those of the data."""
    firsts = np.unique(file.table.getcol("DATA_DESC_ID"), return_index=True)[1]
    shapes = {file.table.getcell("FLAG", row).shape for row in firsts.tolist()}
    for name, kind in kinds.items():
        draft.add_column(*tiled_column(name, kind, max(shapes), fixed=len(shapes) == 1))


class ColumnWriter:
    """Fills the new columns of one set in a draft. What gets no new value keeps the old column's, or the input's."""

    def __init__(self, file: SetFile, draft: TableDraft, new: NewColumns) -> None:
        self._file, self._draft, self._new = file, draft, new
        self._written = np.zeros(file.row_count, bool)
        self._raised = False
        # Weights that are about to be replaced stay with the input, and with DATA.
        owners = {file.column, "DATA"} & file.columns - set(new.names) if new.weights else set()
        self._keepers = sorted(name for name in owners if name + OWN_WEIGHTS not in file.columns)
        draft.open()
        kinds = dict.fromkeys(new.names, "complex")
        kinds |= {name + UNSOLVED: "boolean" for name in new.names if new.flags}
        kinds |= {name + OWN_WEIGHTS: "float" for name in self._keepers}
        declare(file, draft, kinds | ({"WEIGHT_SPECTRUM": "float"} if new.weights else {}))

    def put(self, rows: NewRows) -> None:
        with table_errors(self._file.path, _FAILED):
            self._store(rows.numbers, SetBlock(self._file, rows.numbers, rows.window.shape), rows)
        self._written[rows.numbers] = True

    def _store(self, numbers: np.ndarray, old: SetBlock, new: NewRows | None) -> None:
        file, target = self._file, TableRows(self._draft.table, numbers)
        chosen = np.zeros((1, 1, 1), bool) if new is None else new.chosen
        whole, owner = chosen.all(), file.column
        for name in self._new.names:
            owner = name if name in file.columns and file.table.iscelldefined(name, int(numbers[0])) else file.column
            values = 0 if new is None else new.values[name]
            target.put(name, values if whole else np.where(chosen, values, old.values(owner)))  # type: ignore[arg-type]
            if self._new.flags:
                unusable = np.zeros((len(numbers), *old.shape), bool)
                if new is not None and new.unusable is not None and new.unusable.any():
                    unusable = new.unusable & chosen & ~old.others_flags()
                if not whole and owner + UNSOLVED in file.columns:
                    unusable |= old.marks(owner + UNSOLVED) & ~chosen & ~old.others_flags()
                self._raised = self._raised or bool(unusable.any())
                target.put(name + UNSOLVED, unusable)
        if self._new.weights:
            weight = 0 if new is None or new.weight is None else new.weight
            target.put("WEIGHT_SPECTRUM", weight if whole else np.where(chosen, weight, old.weights(owner)))  # type: ignore[arg-type]
            for name in self._keepers:
                target.put(name + OWN_WEIGHTS, old.weights(name))

    def finish(self) -> None:
        """Fill the other rows, bring FLAG up to date, and put the draft on disk."""
        file, draft, names = self._file, self._draft, self._new.names
        for numbers, old in blocks(file, ~self._written):
            self._store(numbers, old, None)
        unsolved = [name + UNSOLVED for name in names]
        stale = [name + OWN_WEIGHTS for name in names] + ([] if self._raised else unsolved)
        if self._raised or set(unsolved) & set(file.raised):
            # Once someone else has changed FLAG, the flags that were raised earlier can no longer be told apart.
            stale += [name for name in file.columns - {*unsolved, *file.raised} if name.endswith(UNSOLVED)]
            self._write_flags([name for name in dict.fromkeys([*file.raised, *unsolved]) if name not in stale])
        for name in set(stale) & set(draft.table.colnames()):
            draft.drop(name)
        for name in names if self._new.mark is not None else ():
            draft.table.putcolkeyword(name, MARK, self._new.mark)
        draft.seal()

    def _write_flags(self, raised: Sequence[str]) -> None:
        table, count = self._draft.table, 0
        declare(self._file, self._draft, {"FLAG": "boolean"})
        for numbers, old in blocks(self._file):
            flag, target = old.others_flags(), TableRows(table, numbers)
            for name in raised:
                flag |= target.get(name, np.bool_, old.shape)
            target.put("FLAG", flag)
            count += int(np.count_nonzero(flag))
        table.putcolkeyword("FLAG", FLAG_COUNT, str(count))


@contextmanager
def writing_columns(files: Sequence[SetFile], new: NewColumns) -> Iterator[dict[SetFile, ColumnWriter]]:
    """A writer for each set. The columns appear when the block ends without error."""
    drafts, writers = {}, {}
    allow_open_tables(2 * len(files))
    with ExitStack() as cleanup:
        for file in files:
            cleanup.callback(file.close_everywhere)
            with table_errors(file.path, _FAILED):
                file.close_everywhere()  # Another program may have changed it since it was opened.
                file.table.nrows()  # Opened before the lock is taken: any later close of the lock file would drop it.
                drafts[file] = TableDraft(file.path)
                cleanup.callback(drafts[file].close)
                writers[file] = ColumnWriter(file, drafts[file], new)
        yield writers
        for file, writer in writers.items():
            with table_errors(file.path, _FAILED):
                writer.finish()
        for draft in drafts.values():
            draft.lock.wait_until_alone()
        for draft in drafts.values():
            draft.commit()
    for file, draft in drafts.items():
        for name in set(new.names) & set(draft.set_aside):
            warnings.warn(
                f"{file.path}: the old {name} is kept as {draft.set_aside[name]}, since it shares its files with other "
                "columns and casacore cannot delete it safely",
                stacklevel=3,
            )
