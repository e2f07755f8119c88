"""Writing data with solutions taken out: as a column of Measurement Sets, or as a copy in the data's own format."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchkf._support.errors import InputError
from torchkf._support.outputs import atomic_output, check_output
from torchkf._support.progress import track
from torchkf.visibilities.measurement_set.column import NewColumns, writing_columns
from torchkf.visibilities.measurement_set.copy import copying
from torchkf.visibilities.measurement_set.file import OWN_WEIGHTS, SetFile
from torchkf.visibilities.measurement_set.writer import check_replaceable
from torchkf.visibilities.reader import VisibilityReader
from torchkf.visibilities.rows.catalogue import Band, Placement
from torchkf.visibilities.rows.file import Block, NewRows, RowWriter, VisibilityFile
from torchkf.visibilities.solutions.correction import CorrectedBlock
from torchkf.visibilities.solutions.sources import SolutionSource, load_solutions

File = str | os.PathLike[str]

_SUFFIXES = {".ms": "ms", ".uvfits": "uvfits", ".fits": "uvfits", ".uvh5": "uvh5"}


@dataclass(frozen=True)
class CorrectionCounts:
    """How many of the selected, unflagged visibilities were ``corrected``, and how many were ``flagged`` instead."""

    corrected: int
    flagged: int


def check_corrected(
    data: VisibilityReader, *, column: str | None = None, output: File | None = None, overwrite: bool = False
) -> None:
    """Fail now if `write_corrected` would refuse to write there."""
    if output is None:
        data.check_column(column or "CORRECTED_DATA", overwrite=overwrite)
        return
    if column is not None:
        raise InputError(
            "give a new column (--corrected-column) or a new file (-o), not both; a copy's values go to DATA"
        )
    targets = _targets(data, output)
    if len(set(targets.values())) < len(targets):
        raise InputError(f"cannot write the copies to {output}: two of the files have the same name")
    for file, target in targets.items():
        for path in (each.resolve() for each in data.paths):
            if target.resolve().is_relative_to(path) or path.is_relative_to(target.resolve()):
                raise InputError(f"cannot write {target}: it is, holds or is inside an input")
        if _SUFFIXES.get(target.suffix.lower(), file.format) != file.format:
            raise InputError(f"cannot write {target}: a copy has the format of its data, which is {file.format}")
        if check_output(target, overwrite=overwrite).is_dir() and not isinstance(file, SetFile):
            raise InputError(f"cannot write {target}: it is a folder")
        check_replaceable(target)


def write_corrected(
    data: VisibilityReader,
    solutions: SolutionSource | Sequence[SolutionSource],
    *,
    column: str | None = None,
    output: File | None = None,
    weights: bool = False,
    direction: str | None = None,
    nearest: bool = False,
    mark: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> CorrectionCounts:
    """Take the reader's own ``apply`` and then ``solutions`` out of the selected rows, autocorrelations too.

    Args:
        column: the column to write in each Measurement Set; CORRECTED_DATA by default.
        output: a copy to write instead, or a folder for the copies of several files. What is not selected is
            flagged in it.
        weights: whether WEIGHT_SPECTRUM is to suit the new column. A copy always gets new weights.
        direction, nearest: see `Chain`.
        mark: see `VisibilityReader.column_mark`.
    """
    sets = [*data.applied, *load_solutions(solutions)]
    check_corrected(data, column=column, output=output, overwrite=overwrite)
    if not sets:
        raise InputError("no solutions were given")
    chain, name = (
        data.chain(sets, direction, nearest=nearest),
        "DATA" if output is not None else column or "CORRECTED_DATA",
    )
    corrected = flagged = 0
    if output is None:
        # Weights that an earlier correction left would no longer suit any column.
        weights = weights or any(name in file.columns and "DATA" + OWN_WEIGHTS in file.columns for file in data.sets())
    new = NewColumns((name,), flags=True, weights=weights, mark=mark)
    writing: Any = writing_columns(data.sets(), new) if output is None else _copies(data, output, overwrite)
    with writing as writers:
        starts = range(0, len(data), data.chunk_steps)
        for start in track(starts, f"writing {output or name}", total=len(starts), quiet=quiet):
            for band in data.bands:
                with band.file.errors():
                    if (placement := data.catalogue.place(band, start, start + data.chunk_steps)) is None:
                        continue
                    stored = band.file.block(placement.numbers, band.window)
                    block = CorrectedBlock(stored, data.column, chain, data.catalogue, band, placement)
                    chosen = _chosen(data, band, placement, stored)
                counted = chosen & ~block.flagged
                lost = int(np.count_nonzero(block.unusable & counted))
                corrected, flagged = corrected + int(np.count_nonzero(counted)) - lost, flagged + lost
                values, unusable = (
                    {name: block.values(data.column)},
                    block.unusable if output is None else block.flags(),
                )
                writers[band.file].put(
                    NewRows(placement.numbers, band.window, values, chosen, unusable, block.weights())
                )
        if not corrected:
            cause = "none of the selected data has a usable solution" if flagged else "all selected data are flagged"
            raise InputError(f"{data.label}: {cause}, so nothing was written")
    data.report_flagged(flagged, str(output or name))
    return CorrectionCounts(corrected, flagged)


def _chosen(data: VisibilityReader, band: Band, placement: Placement, block: Block) -> np.ndarray:
    """(row, channel, 1) what is selected."""
    catalogue, frequencies = data.catalogue, band.window.frequencies
    chosen = catalogue.wanted_pairs[*placement.stations, None] & np.isin(np.arange(len(frequencies)), band.channels)
    if catalogue.selection.uv_range is not None:
        chosen &= catalogue.selection.lengths(block.uvw(), frequencies)
    return chosen[..., None]


def _targets(data: VisibilityReader, output: File) -> dict[VisibilityFile, Path]:
    files = list(dict.fromkeys(band.file for band in data.bands))
    return {file: Path(output) / file.path.resolve().name if len(data.paths) > 1 else Path(output) for file in files}


@contextmanager
def _copies(data: VisibilityReader, output: File, overwrite: bool) -> Iterator[Mapping[VisibilityFile, RowWriter]]:
    whole = not str(data.catalogue.selection)
    with ExitStack() as drafts, ExitStack() as stack:
        writers = {}
        for file, target in _targets(data, output).items():
            draft = drafts.enter_context(atomic_output(target, overwrite=overwrite))
            every_row = all(index.chosen.all() for index in data.catalogue.indexes if index.file is file)
            writers[file] = stack.enter_context(
                copying(file, draft, target)
                if isinstance(file, SetFile)
                else file.copying(draft, whole=whole and every_row)  # type: ignore[attr-defined]
            )
        yield writers
