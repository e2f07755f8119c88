"""A new column of visibilities in existing Measurement Sets, which appears whole or not at all."""

import math
import os
import re
import shutil
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.visibilities.data import Observation
from torchkf.visibilities.measurement_set.catalogue import Band, Catalogue, File
from torchkf.visibilities.measurement_set.chunk import mirrored
from torchkf.visibilities.measurement_set.table_draft import TableDraft
from torchkf.visibilities.measurement_set.tables import (
    Rows,
    Table,
    allow_open_tables,
    casacore_tables,
    table_errors,
    tiled_column,
)

_OPTIONAL_COLUMNS = ("DATA", "FLOAT_DATA", "LAG_DATA", "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "VIDEO_POINT")
_FAILED = "the column could not be written, and the file is unchanged"


def check_column(
    catalogue: Catalogue, bands: Sequence[Band], observation: Observation, name: str, *, overwrite: bool
) -> None:
    """Refuse a column that must not or cannot be written."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,63}", name):
        raise InputError(f"{name!r} is not a column name: use up to 64 letters, digits and underscores")
    if name.upper() in {*casacore_tables().required_ms_desc(), *_OPTIONAL_COLUMNS}:
        raise InputError(f"{name} is one of a Measurement Set's own columns and is never written; choose another name")
    if observation.correlations != catalogue.correlations:
        raise InputError("a column needs every correlation: open the Measurement Set with parallel_hands=False")
    needed: Counter[int] = Counter()
    for file in dict.fromkeys(band.file for band in bands):
        _check_file(file, observation, name, overwrite)
        device = file.path.stat().st_dev
        needed[device] += 8 * file.table.nrows() * min(math.prod(window.shape) for window in file.windows.values())
        if needed[device] > (free := shutil.disk_usage(file.path).free):
            raise InputError(
                f"{file.path}: column {name} needs {needed[device] / 1e6:,.1f} MB; {free / 1e6:,.1f} MB is free"
            )


def _check_file(file: File, observation: Observation, name: str, overwrite: bool) -> None:
    if name in file.columns and name not in file.visibility_columns:
        raise InputError(f"{file.path}: column {name} does not hold visibilities and is never replaced")
    if name in file.columns and not overwrite:
        raise InputError(f"{file.path}: column {name} exists; pass --overwrite (overwrite=True) to replace it")
    # The mode is checked too, so that the superuser also respects a write-protected set.
    own = [file.path, *file.path.glob("table.*")]
    if not all(os.access(path, os.W_OK) and path.stat().st_mode & 0o222 for path in own):
        raise InputError(f"{file.path}: is read-only, so column {name} cannot be added; work on a writable copy")
    if [os.path.realpath(part) for part in file.table.partnames()] != [os.path.realpath(file.path)]:
        raise InputError(f"{file.path}: only refers to other tables, so column {name} cannot be added; give those")
    if any(file.path.glob("table.mf*")):
        raise InputError(f"{file.path}: keeps all its columns in one file, so column {name} cannot be added safely")
    if not all(np.isin(window.frequencies, observation.frequencies.numpy()).all() for window in file.windows.values()):
        raise InputError(f"{file.path}: several processes share it, so none can add a column; use one, or a file each")


@contextmanager
def write_column(
    catalogue: Catalogue, bands: Sequence[Band], observation: Observation, name: str, *, source: str
) -> Iterator[Callable[[int, Tensor], None]]:
    """See `MeasurementSet.write_column`."""
    drafts: dict[File, TableDraft] = {}
    written = np.zeros(len(observation.times), bool)

    def write(step: int, values: Tensor) -> None:
        if tuple(values.shape) != observation.shape or not 0 <= step < len(written):
            raise InputError(
                f"there are {len(written)} steps of {observation.shape}; got step {step} of {tuple(values.shape)}"
            )
        array = values.numpy(force=True).astype(np.complex64, copy=False)
        for band in bands:
            with table_errors(band.file.path, _FAILED):
                _write_step(catalogue, band, observation, drafts[band.file].table, name, source, step, array)
        written[step] = True

    files = list(dict.fromkeys(band.file for band in bands))
    allow_open_tables(2 * len(files))
    with ExitStack() as cleanup:
        for file in files:
            with table_errors(file.path, _FAILED):
                file.table.nrows()  # Opened before the lock is taken: any later close of the lock file would drop it.
                drafts[file] = TableDraft(file.path)
                cleanup.callback(drafts[file].discard)
                _begin(file, drafts[file], name, source)
        yield write
        if not written.all():
            raise InputError(f"column {name} was not added: step {np.argmin(written)} was never written")
        for file, draft in drafts.items():
            with table_errors(file.path, _FAILED):
                draft.seal()
        for draft in drafts.values():
            draft.commit()
    for file, draft in drafts.items():
        file.close()
        file.columns.add(name)
        file.visibility_columns.append(name)
        if draft.set_aside is not None:
            warnings.warn(
                f"{file.path}: the old {name} is kept as {draft.set_aside}, since it shares its files with other "
                "columns and casacore cannot delete it safely",
                stacklevel=3,
            )


def _begin(file: File, draft: TableDraft, name: str, source: str) -> None:
    """Declare the column, and fill the rows of the fields that were not chosen."""
    shapes = {window.shape for window in file.windows.values()}
    fixed = len(shapes) == 1 and set(np.unique(file.other_runs["description"]).tolist()) <= set(file.windows)
    draft.open()
    draft.add_column(*tiled_column(name, "complex", max(shapes), fixed=fixed))
    for first, count in file.other_runs[["first", "count"]].tolist():
        draft.table.putcol(name, _kept(file, name, source, np.arange(first, first + count)), first, count)


def _kept(file: File, name: str, source: str, numbers: np.ndarray) -> np.ndarray:
    """What rows without a new value get: the old column's values if it has any, else the input's."""
    column = name if name in file.columns and file.table.iscelldefined(name, int(numbers[0])) else source
    return Rows(file.table, numbers).get(column, np.complex64, file.table.getcell(column, int(numbers[0])).shape)


def _write_step(
    catalogue: Catalogue,
    band: Band,
    observation: Observation,
    table: Table,
    name: str,
    source: str,
    step: int,
    values: np.ndarray,
) -> None:
    placement = catalogue.place(band, step, step + 1, table)
    if placement is None:
        return
    channels = np.searchsorted(observation.frequencies.numpy(), band.window.frequencies)
    stored = np.array([observation.correlations.index(label) for label in band.window.correlations])
    rows = values.take(channels, 1).take(placement.slot, 0)
    block = rows.take(stored, 2)
    turned = mirrored(observation.correlations)[stored]
    block[placement.reversed] = np.where(turned < 0, np.nan, rows[placement.reversed][..., turned].conj())
    if (auto := placement.slot < 0).any():
        block[auto] = _kept(band.file, name, source, placement.numbers[auto])
    placement.rows.put(name, block)
