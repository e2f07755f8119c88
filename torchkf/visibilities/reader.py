"""Measurement Sets, UVFITS and uvh5 files as a stream of dense time steps."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor, distributed

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf._support.trial_read import try_sets
from torchkf.visibilities.data import HANDS, Visibilities
from torchkf.visibilities.formats import is_visibility_file, open_file
from torchkf.visibilities.measurement_set.column import NewColumns, check_column, check_unused, writing_columns
from torchkf.visibilities.measurement_set.file import SetFile
from torchkf.visibilities.measurement_set.tables import allow_open_tables
from torchkf.visibilities.rows.catalogue import Band, DataCatalogue, Placement
from torchkf.visibilities.rows.chunk import Chunk
from torchkf.visibilities.rows.file import Block, VisibilityFile
from torchkf.visibilities.rows.scatter import scatter
from torchkf.visibilities.selection import Choice, Selection
from torchkf.visibilities.sky.model import SkyModel
from torchkf.visibilities.solutions.chain import Chain
from torchkf.visibilities.solutions.correction import CorrectedBlock
from torchkf.visibilities.solutions.sources import NamedSolutions, SolutionSource, load_solutions

__all__ = ["VisibilityReader", "is_visibility_file"]

# A chunk this small stays in the processor's cache, but each file must still give enough rows to be worth a call.
_CHUNK_BYTES = 8 << 20
_CHUNK_BYTES_PER_BAND = 1 << 20
_MAX_CHUNK_BYTES = 128 << 20


class VisibilityReader:
    """One or several Measurement Sets, UVFITS or uvh5 files, read as one observation, a few time steps at a time.

    Every format is given with the signs of a Measurement Set, so solutions pass from one to another.

    Args:
        paths: a file, or several that hold different sub-bands or different times, in any order.
        column: the visibilities to read.
        model_column: model visibilities to read beside them.
        field: the name or number of a field, several as ``"0,1"`` or a list, or ``"all"``. It is needed when the
            selected data have several.
        part: (rank, ranks), to read only this process's share of the sub-bands. Stations, baselines and
            times are the same in every part.
        parallel_hands: leave out the cross-hand correlations.
        select: the scans, windows, channels, times, baselines and uv range to read.
        apply: H5parm files or `Solutions` to take out of the data, in this order. Weights are scaled to match, and
            are 0 where there is no solution.
        directions: whether the phase centres matter. If not, one that moves among the stars is no error.

    Attributes:
        observation: stations, baselines, fields, times, and this part's channels.
        all_frequencies: (channel,) Hz, of all parts together.
        step_fields: (step,) indices into ``observation.fields``.
        step_scans: (step,) scan numbers.
        format: ``ms``, ``uvfits`` or ``uvh5``, of the first file.

    Raises:
        InputError: A file cannot be read, the files do not belong together, or nothing is selected.

    Example:
        >>> import tempfile
        >>> from torchkf.radio import Scenario, simulate
        >>> from torchkf.radio.io import Selection, VisibilityReader
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = simulate(Scenario(stations=4, channels=8, steps=3), folder, quiet=True)
        ...     with VisibilityReader(f"{folder}/simulation.ms", select=Selection(channel="2~5")) as data:
        ...         [tuple(step.data.shape) for step in data]
        [(6, 4, 4), (6, 4, 4), (6, 4, 4)]
    """

    def __init__(
        self,
        paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        *,
        column: str = "DATA",
        model_column: str | None = None,
        field: Choice = None,
        part: tuple[int, int] = (0, 1),
        parallel_hands: bool = False,
        select: Selection | None = None,
        apply: SolutionSource | Sequence[SolutionSource] | None = None,
        directions: bool = True,
    ) -> None:
        self.paths = _distinct(paths)
        try_sets(self.paths)
        self.column, self._model_column = column, model_column
        self._columns = list(dict.fromkeys(name for name in (column, model_column) if name is not None))
        self._whole = part[1] == 1
        self._warned = False
        self._files: list[VisibilityFile] = []
        self.applied = load_solutions(apply)
        allow_open_tables(len(self.paths))
        try:
            self._files.extend(open_file(path, self._columns) for path in self.paths)
            self.catalogue = DataCatalogue(self._files, field, select or Selection(), directions)
            self._take_part(part, parallel_hands)
            self._chain = self.chain(self.applied) if self.applied else None
        except BaseException:
            self.close()
            raise
        self.format = self._files[0].format
        self.step_fields = torch.from_numpy(self.catalogue.step_fields.copy())
        self.step_scans = torch.from_numpy(self.catalogue.step_scans.copy())

    def _take_part(self, part: tuple[int, int], parallel_hands: bool) -> None:
        catalogue = self.catalogue
        self._frequencies = catalogue.share(*part)
        self.bands = [band for band in catalogue.bands if np.isin(band.frequencies, self._frequencies).any()]
        for file in set(self._files) - {band.file for band in self.bands}:
            file.close()
        correlations = tuple(
            name for name in catalogue.correlations if not parallel_hands or len(set(HANDS[name])) == 1
        )
        if not correlations:
            raise InputError(f"{self.label}: holds only cross-hand correlations")
        self.observation = catalogue.observation(self._frequencies, correlations)
        self.all_frequencies = torch.from_numpy(catalogue.frequencies.copy())
        # Rows are read whole, however little of them is selected.
        stored = max(
            max(band.file.row_values, math.prod(band.window.shape)) * int(band.runs["count"].max())
            for band in self.bands
        )
        step_bytes = max(math.prod(self.observation.shape), stored // 2) * (4 + 8 * len(self._columns))
        check_memory(4 * step_bytes, f"a time step of {self.label}", "average in frequency, or use more processes")
        budget = min(max(_CHUNK_BYTES, _CHUNK_BYTES_PER_BAND * len(self.bands)), _MAX_CHUNK_BYTES)
        self.chunk_steps = max(1, budget // step_bytes)

    def __len__(self) -> int:
        return len(self.observation.times)

    def __iter__(self) -> Iterator[Visibilities]:
        return self.steps()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the files. Reading again reopens them."""
        for file in self._files:
            file.close()

    def steps(self, start: int = 0, stop: int | None = None) -> Iterator[Visibilities]:
        """Yield the time steps from ``start`` up to ``stop``. A pass over all of them that finds no data fails."""
        start, stop, _ = slice(start, stop).indices(len(self))
        invalid, unflagged, usable = 0, False, False
        for first in range(start, stop, self.chunk_steps):
            last = min(first + self.chunk_steps, stop)
            chunk = self._read(first, last)
            invalid += chunk.invalid
            unflagged, usable = unflagged or chunk.unflagged, usable or bool(chunk.weight.any())
            if last == stop:
                self._report(invalid, unflagged, usable or not self._whole or stop - start < len(self))
            yield from self._split(chunk, first, last)

    def chain(self, sets: Sequence[NamedSolutions], direction: str | None = None, *, nearest: bool = False) -> Chain:
        """These solutions for these data."""
        frequencies = self.catalogue.frequencies
        chain = Chain(sets, self.observation, centre=float(frequencies.mean()), direction=direction, nearest=nearest)
        if not any(chain.covers(band.window.frequencies) for band in self.catalogue.bands):
            raise InputError(
                f"{', '.join(each.label for each in sets)}: not solved at the frequencies of {self.label}, "
                f"{frequencies[0] / 1e6:g} to {frequencies[-1] / 1e6:g} MHz"
            )
        return chain

    def check_sky(self, sky: SkyModel | None) -> None:
        """Warn if the sky has linear polarisation that these feeds see at an angle, which no prediction allows for."""
        if sky is None or not ((sky.stokes[:, 1:3] != 0).any() or (sky.faraday[:, 0] != 0).any()):
            return
        sees_it = any(name not in ("I", "RR", "LL") for name in self.observation.correlations)
        if sees_it and (turned := next((band.file for band in self.bands if band.file.turned_feeds), None)):
            warnings.warn(
                f"{turned.path}: the sky model has Stokes Q or U, and the feeds are turned (RECEPTOR_ANGLE) or on "
                "alt-az mounts; the model is not rotated, so give Q and U in the feeds' frame or use a model column",
                stacklevel=2,
            )

    def check_column(self, name: str, *, overwrite: bool = False) -> None:
        """Fail now if `write_column` would refuse this column."""
        check_column(self.sets(), name, overwrite=overwrite)
        if self.observation.correlations != self.catalogue.correlations:
            raise InputError("a column needs every correlation: open the Measurement Set with parallel_hands=False")
        files = set(self.sets())
        for band in self.catalogue.bands:
            if band.file in files and not np.isin(band.frequencies, self._frequencies).all():
                raise InputError(
                    f"{band.file.path}: several processes share it, so none can add a column; use one, or a file each"
                )
        # The other ranks of a job have the sets open until they have read them.
        if "WORLD_SIZE" not in os.environ and not (distributed.is_available() and distributed.is_initialized()):
            check_unused(self.sets())

    def column_mark(self, name: str) -> str | None:
        """The ``mark`` with which this column was written, if every file has it and has the same."""
        marks = {file.mark(name) for file in self.sets()}
        return marks.pop() if len(marks) == 1 else None

    def sets(self) -> list[SetFile]:
        """The files of this part, which must all be Measurement Sets."""
        files = list(dict.fromkeys(band.file for band in self.bands))
        if other := next((file for file in files if not isinstance(file, SetFile)), None):
            raise InputError(
                f"{other.path}: only a Measurement Set can take a new column; write a corrected copy with "
                "'torchkf apply DATA SOLUTIONS -o NEW'"
            )
        return files  # type: ignore[return-value]

    def write_column(
        self, name: str, *, overwrite: bool = False
    ) -> AbstractContextManager[Callable[[int, Tensor], None]]:
        """Give ``write(step, values)``, to be called for every step with (baseline, channel, correlation) values.

        The column appears when the ``with`` block ends without error; until then the file is as it was. Flags are
        not changed. Autocorrelations, and whatever is not selected, keep the values of the column being replaced, or
        of the one being read.
        """
        self.check_column(name, overwrite=overwrite)

        @contextmanager
        def writing() -> Iterator[Callable[[int, Tensor], None]]:
            with self._writing(NewColumns((name,))) as write:
                yield lambda step, values: write(step, {name: values})

        return writing()

    def write_columns(
        self, names: Sequence[str], *, overwrite: bool = False, mark: str | None = None
    ) -> AbstractContextManager[Callable[[int | Visibilities, Mapping[str, Tensor]], None]]:
        """`write_column` for several columns at once, as ``write(step, {name: values})``, with flags.

        A value that is not finite is stored as 0 and flagged. So is one whose weight is 0, if ``step`` is the
        `Visibilities` and not its number. ``mark`` is kept with the columns; see `column_mark`.
        """
        for name in names:
            self.check_column(name, overwrite=overwrite)
        return self._writing(NewColumns(tuple(names), flags=True, mark=mark))

    @contextmanager
    def _writing(self, new: NewColumns) -> Iterator[Callable[[int | Visibilities, Mapping[str, Tensor]], None]]:
        written = np.zeros(len(self), bool)
        lost = 0

        def write(step: int | Visibilities, values: Mapping[str, Tensor]) -> None:
            nonlocal lost
            number, shape = step.step if isinstance(step, Visibilities) else step, self.observation.shape
            arrays = {name: values[name].numpy(force=True).astype(np.complex64, copy=False) for name in new.names}
            for array in arrays.values():
                if array.shape != shape or not 0 <= number < len(self):
                    raise InputError(f"there are {len(self)} steps of {shape}; got step {number} of {array.shape}")
            usable = step.weight.numpy(force=True) > 0 if isinstance(step, Visibilities) else None
            for band in self.bands:
                with band.file.errors():
                    if (placement := self.catalogue.place(band, number, number + 1)) is None:
                        continue
                    rows = scatter(band, placement, self.observation, arrays, usable, flag=new.flags)
                    if rows.unusable is not None and rows.unusable.any():
                        flagged = band.file.block(placement.numbers, band.window).flags()
                        lost += int(np.count_nonzero(rows.unusable & ~flagged))
                writers[band.file].put(rows)  # type: ignore[index]
            written[number] = True

        with writing_columns(self.sets(), new) as writers:
            yield write
            if not written.all():
                raise InputError(f"column {new.names[0]} was not added: step {np.argmin(written)} was never written")
        self.report_flagged(lost, " and ".join(new.names))

    def report_flagged(self, count: int, where: str) -> None:
        """Warn that so many visibilities of an output were flagged."""
        if count:
            warnings.warn(
                f"{self.label}: {count} visibilities of {where} were set to 0 and flagged, because they have no usable "
                "solution, weight or value; to keep them, solve again for those stations, times and channels",
                stacklevel=3,
            )

    def _read(self, start: int, stop: int) -> Chunk:
        slots = (stop - start) * len(self.observation.antenna1)
        chunk = Chunk(slots, self._frequencies, self.observation.correlations, self._columns)
        for band in self.bands:
            with band.file.errors():
                if (placement := self.catalogue.place(band, start, stop)) is not None:
                    chunk.add(band, placement, self._block(band, placement))
        if self.catalogue.selection.uv_range is not None:
            outside = ~self.catalogue.selection.lengths(chunk.uvw, self._frequencies)
            for values in (chunk.weight, *chunk.columns.values()):
                values[outside] = 0
        return chunk

    def _block(self, band: Band, placement: Placement) -> Block:
        block = band.file.block(placement.numbers, band.window)
        if self._chain is None:
            return block
        return CorrectedBlock(block, self.column, self._chain, self.catalogue, band, placement)

    def _split(self, chunk: Chunk, start: int, stop: int) -> Iterator[Visibilities]:
        baselines = len(self.observation.antenna1)
        for step in range(start, stop):
            rows = slice((step - start) * baselines, (step - start + 1) * baselines)
            yield Visibilities(
                step=step,
                time=float(self.catalogue.times[step]),
                data=torch.from_numpy(chunk.columns[self.column][rows]),
                weight=torch.from_numpy(chunk.weight[rows]),
                uvw=torch.from_numpy(chunk.uvw[rows]),
                model=None if self._model_column is None else torch.from_numpy(chunk.columns[self._model_column][rows]),
                field=int(self.catalogue.step_fields[step]),
                scan=int(self.catalogue.step_scans[step]),
            )

    def _report(self, invalid: int, unflagged: bool, usable: bool) -> None:
        if not usable:
            cause = "all unflagged data or weights are NaN or infinite" if invalid else "all weights are zero"
            cause = cause if unflagged else "all data are flagged"
            cause += ", or have no solution to apply" if self.applied else ""
            cause += ", or no datum is within --uv-range" if self.catalogue.selection.uv_range is not None else ""
            raise InputError(f"{self.label}: {cause}")
        if invalid and not self._warned:
            self._warned = True
            warnings.warn(
                f"{self.label}: {invalid} unflagged visibilities have NaN or infinite data, weights or coordinates, "
                "or negative weights; they are treated as flagged",
                stacklevel=3,
            )

    @property
    def label(self) -> str:
        """The files, for a message."""
        return str(self.paths[0]) + (f" and {len(self.paths) - 1} more" if len(self.paths) > 1 else "")


def _distinct(paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]) -> tuple[Path, ...]:
    listed = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    if not listed:
        raise InputError("no file of visibilities was given")
    seen = set()
    for path in listed:
        if path.resolve() in seen:
            raise InputError(f"{path} is given twice")
        seen.add(path.resolve())
    return tuple(listed)
