"""Measurement Sets as a stream of dense time steps."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf._support.trial_read import try_sets
from torchkf.visibilities.data import HANDS, Visibilities
from torchkf.visibilities.measurement_set.catalogue import Catalogue, File
from torchkf.visibilities.measurement_set.chunk import Chunk
from torchkf.visibilities.measurement_set.column import check_column, write_column
from torchkf.visibilities.measurement_set.tables import allow_open_tables, table_errors

# A chunk this small stays in the processor's cache, but each file must still give enough rows to be worth a call.
_CHUNK_BYTES = 8 << 20
_CHUNK_BYTES_PER_BAND = 1 << 20
_MAX_CHUNK_BYTES = 128 << 20


class MeasurementSet:
    """One or several Measurement Sets of one field, read as one observation, a few time steps at a time.

    Args:
        paths: a file, or several that hold different sub-bands or different times, in any order.
        column: the visibilities to read.
        model_column: model visibilities to read beside them.
        field: name or number of the field; needed when there are several.
        part: (rank, ranks), to read only this process's share of the sub-bands. Stations, baselines and
            times are the same in every part.
        parallel_hands: leave out the cross-hand correlations.

    Attributes:
        observation: stations, baselines, times, and this part's channels.
        all_frequencies: (channel,) Hz, of all parts together.
    """

    def __init__(
        self,
        paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        *,
        column: str = "DATA",
        model_column: str | None = None,
        field: int | str | None = None,
        part: tuple[int, int] = (0, 1),
        parallel_hands: bool = False,
    ) -> None:
        self.paths = _distinct(paths)
        try_sets(self.paths)
        self._column, self._model_column = column, model_column
        self._columns = list(dict.fromkeys(name for name in (column, model_column) if name is not None))
        self._whole = part[1] == 1
        self._warned = False
        self._files: list[File] = []
        allow_open_tables(len(self.paths))
        try:
            self._files.extend(File(path, self._columns, field) for path in self.paths)
            self._catalogue = Catalogue(self._files)
            self._select(part, parallel_hands)
        except BaseException:
            self.close()
            raise

    def _select(self, part: tuple[int, int], parallel_hands: bool) -> None:
        catalogue = self._catalogue
        self._frequencies = catalogue.share(*part)
        self._bands = [band for band in catalogue.bands if np.isin(band.window.frequencies, self._frequencies).any()]
        for file in set(self._files) - {band.file for band in self._bands}:
            file.close()
        correlations = tuple(
            name for name in catalogue.correlations if not parallel_hands or len(set(HANDS[name])) == 1
        )
        if not correlations:
            raise InputError(f"{self._label}: holds only cross-hand correlations")
        self.observation = catalogue.observation(self._frequencies, correlations)
        self.all_frequencies = torch.from_numpy(catalogue.frequencies.copy())
        step_bytes = math.prod(self.observation.shape) * (4 + 8 * len(self._columns))
        check_memory(4 * step_bytes, f"a time step of {self._label}", "average in frequency, or use more processes")
        budget = min(max(_CHUNK_BYTES, _CHUNK_BYTES_PER_BAND * len(self._bands)), _MAX_CHUNK_BYTES)
        self._chunk_steps = max(1, budget // step_bytes)

    def __len__(self) -> int:
        return len(self.observation.times)

    def __iter__(self) -> Iterator[Visibilities]:
        return self.steps()

    def __enter__(self) -> "MeasurementSet":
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
        for first in range(start, stop, self._chunk_steps):
            last = min(first + self._chunk_steps, stop)
            chunk = self._read(first, last)
            invalid += chunk.invalid
            unflagged, usable = unflagged or chunk.unflagged, usable or bool(chunk.weight.any())
            if last == stop:
                self._report(invalid, unflagged, usable or not self._whole or stop - start < len(self))
            yield from self._split(chunk, first, last)

    def check_column(self, name: str, *, overwrite: bool = False) -> None:
        """Fail now if `write_column` would refuse this column."""
        check_column(self._catalogue, self._bands, self.observation, name, overwrite=overwrite)

    def write_column(
        self, name: str, *, overwrite: bool = False
    ) -> AbstractContextManager[Callable[[int, Tensor], None]]:
        """Give ``write(step, values)``, to be called for every step with (baseline, channel, correlation) values.

        The column appears when the ``with`` block ends without error; until then the file is as it was.
        Autocorrelations and other fields keep the values of the column being replaced, or of the one being read.
        """
        self.check_column(name, overwrite=overwrite)
        return write_column(self._catalogue, self._bands, self.observation, name, source=self._column)

    def _read(self, start: int, stop: int) -> Chunk:
        slots = (stop - start) * len(self.observation.antenna1)
        chunk = Chunk(slots, self._frequencies, self.observation.correlations, self._columns)
        for band in self._bands:
            with table_errors(band.file.path):
                if (placement := self._catalogue.place(band, start, stop)) is not None:
                    chunk.add(band, placement)
        return chunk

    def _split(self, chunk: Chunk, start: int, stop: int) -> Iterator[Visibilities]:
        baselines = len(self.observation.antenna1)
        for step in range(start, stop):
            rows = slice((step - start) * baselines, (step - start + 1) * baselines)
            yield Visibilities(
                step=step,
                time=float(self._catalogue.times[step]),
                data=torch.from_numpy(chunk.columns[self._column][rows]),
                weight=torch.from_numpy(chunk.weight[rows]),
                uvw=torch.from_numpy(chunk.uvw[rows]),
                model=None if self._model_column is None else torch.from_numpy(chunk.columns[self._model_column][rows]),
            )

    def _report(self, invalid: int, unflagged: bool, usable: bool) -> None:
        if not usable:
            cause = "all unflagged data or weights are NaN or infinite" if invalid else "all weights are zero"
            raise InputError(f"{self._label}: {cause if unflagged else 'all data are flagged'}")
        if invalid and not self._warned:
            self._warned = True
            warnings.warn(
                f"{self._label}: {invalid} unflagged visibilities have NaN or infinite data, weights or coordinates, "
                "or negative weights; they are treated as flagged",
                stacklevel=3,
            )

    @property
    def _label(self) -> str:
        return str(self.paths[0]) + (f" and {len(self.paths) - 1} more" if len(self.paths) > 1 else "")


def _distinct(paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]]) -> tuple[Path, ...]:
    listed = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths]
    if not listed:
        raise InputError("no Measurement Set was given")
    seen = set()
    for path in listed:
        if path.resolve() in seen:
            raise InputError(f"{path} is given twice")
        seen.add(path.resolve())
    return tuple(listed)
