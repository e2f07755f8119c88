"""`apply`: taking solutions out of data."""

import hashlib
import os
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from torchkf._support.errors import InputError
from torchkf.visibilities.corrected import CorrectionCounts, File, write_corrected
from torchkf.visibilities.reader import VisibilityReader
from torchkf.visibilities.selection import Choice, Selection
from torchkf.visibilities.solutions.sources import SolutionSource, solution_path
from torchkf.visibilities.solutions.tables import Solutions


def apply(
    data: File | Sequence[File],
    solutions: SolutionSource | Sequence[SolutionSource],
    output: File | None = None,
    *,
    corrected_column: str | None = None,
    column: str = "DATA",
    field: Choice = None,
    scan: Choice = None,
    window: Choice = None,
    channel: Choice = None,
    time: Choice = None,
    baseline: Choice = None,
    uv_range: Choice = None,
    feed: Choice = None,
    direction: str | None = None,
    nearest: bool = False,
    weights: bool = True,
    overwrite: bool = False,
    quiet: bool = False,
) -> CorrectionCounts:
    """Correct visibilities with solutions, which are interpolated to their times.

    Weights are scaled to match. A datum with no solution, or one that the correction would raise a hundred times more
    than is usual, is set to 0 and flagged, and a warning gives the count.

    Args:
        data: one or several Measurement Sets, UVFITS or uvh5 files.
        solutions: H5parm files (ours, DP3's or losoto's) or `Solutions`, in the order in which they were solved.
            ``"FILE:phase000,clock000"`` takes only those tables, and ``"FILE:sol001/"`` another solution set.
        output: a corrected copy to write in the data's own format, or a folder for the copies of several files. What
            is not selected is flagged in it. UVFITS and uvh5 need this.
        corrected_column: without ``output``, the column to write in each Measurement Set (CORRECTED_DATA).
        column: the visibilities to correct.
        field: names or numbers of the fields to correct; by default all.
        scan, window, channel, time, baseline, uv_range, feed: which data to correct; see `Selection`.
        direction: which to take from tables that have several; by default the nearest to the phase centre.
        nearest: take the nearest solution in time, as DP3 does, in place of a line between two.
        weights: whether to make WEIGHT_SPECTRUM suit the new column. A copy always gets new weights.
        overwrite: replace the column or the copy if it exists.

    Returns:
        The numbers of visibilities that were ``corrected``, and that were ``flagged`` instead.

    Raises:
        InputError: The solutions do not fit the data, nothing is selected, or the output exists or cannot be written.

    Example:
        >>> import tempfile
        >>> from torchkf.radio import Scenario, apply, simulate
        >>> with tempfile.TemporaryDirectory() as run:
        ...     _ = simulate(Scenario(stations=4, channels=8, steps=3, effects="clock"), run, quiet=True)
        ...     apply(f"{run}/simulation.ms", f"{run}/truth.h5", quiet=True)
        CorrectionCounts(corrected=576, flagged=0)
    """
    listed = [solutions] if isinstance(solutions, str | os.PathLike | Solutions) else list(solutions)
    files = [Path(solution_path(each)).resolve() for each in listed if not isinstance(each, Solutions)]
    if output is not None and any(file.is_relative_to(Path(output).resolve()) for file in files):
        raise InputError(f"cannot write {output}: it is, or holds, a file of solutions")
    select = Selection(
        scan=scan, window=window, channel=channel, time=time, baseline=baseline, uv_range=uv_range, feed=feed
    )
    fields = "all" if field is None else field
    opened = partial(VisibilityReader, column=column, field=fields, select=select, directions=False)
    mark = _digest(listed, f"{column} {fields} {select} {direction} {nearest} {weights}")
    with ExitStack() as stack:
        reader = stack.enter_context(opened(data))
        if output is None and (rest := _unfinished(reader, corrected_column or "CORRECTED_DATA", mark)):
            reader.close()
            reader = stack.enter_context(opened(rest))
        return write_corrected(
            reader,
            listed,
            column=corrected_column,
            output=output,
            weights=weights,
            direction=direction,
            nearest=nearest,
            mark=mark,
            overwrite=overwrite,
            quiet=quiet,
        )


def _digest(solutions: Sequence[SolutionSource], options: str) -> str:
    """What a column was made with. Solutions in memory do not outlive a kill, so each call with them is its own."""
    digest = hashlib.sha256(options.encode())
    for each in solutions:
        if isinstance(each, Solutions):
            digest.update(os.urandom(16))
        elif os.path.isfile(path := solution_path(each)):
            with open(path, "rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest() + os.fspath(each)[len(path) :].encode())
    return f"apply {digest.hexdigest()}"


def _unfinished(reader: VisibilityReader, column: str, mark: str) -> list[Path]:
    """The sets that the same call has still to write, if it was killed after some of them."""
    rest = [file.path for file in reader.sets() if file.mark(column) != mark]
    if not rest and column == reader.column:
        raise InputError(f"{reader.label}: these solutions have already been taken out of column {column}")
    return rest if len(rest) < len(reader.sets()) else []
