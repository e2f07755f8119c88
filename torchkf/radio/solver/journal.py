"""Each step's evidence, kept on disk so that memory does not grow with the length of the observation."""

import math
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.models import Information
from torchkf.radio.solver.evidence.sums import Tally


class Entry(NamedTuple):
    """One step, as the tracker leaves it.

    Attributes:
        time: UTC seconds since MJD 0.
        state, information: the evidence, and the state (n,) at which it is linearised.
        noise: the variance for unit weight that the evidence assumes.
        extra: the variance of any jump that came just before this step, for each solved element of the state.
        locked, arc: (station,) whether its data are in the evidence, and the number of its arc.
        tallies: (station, `Tally`).
    """

    time: float
    state: Tensor
    information: Information
    noise: float
    extra: Tensor
    locked: Tensor
    arc: Tensor
    tallies: Tensor


class Spool:
    """A file of records, each some tensors of fixed ``shapes`` as little-endian doubles.

    With no ``path`` it is a nameless file in ``folder``, which vanishes however the process ends.
    """

    def __init__(
        self, shapes: Sequence[tuple[int, ...]], like: Tensor, *, path: Path | None = None, folder: Path | None = None
    ) -> None:
        self.shapes, self.device, self.count = shapes, like.device, 0
        self.sizes = [math.prod(shape) for shape in shapes]
        self.record_bytes = 8 * sum(self.sizes)
        self.file: BinaryIO = tempfile.TemporaryFile(dir=folder) if path is None else path.open("a+b")  # noqa: SIM115

    def append(self, parts: Sequence[Tensor]) -> None:
        """Add a record."""
        record = torch.cat([part.detach().flatten().double().cpu() for part in parts])
        self.file.seek(0, os.SEEK_END)
        self.file.write(record.numpy().astype("<f8", copy=False).data)
        self.count += 1

    def read(self, number: int) -> list[Tensor]:
        """The tensors of a record."""
        record = np.empty(sum(self.sizes), "<f8")
        self.file.seek(number * self.record_bytes)
        self.file.readinto(record.data)  # type: ignore[attr-defined]
        parts = torch.from_numpy(record.astype(float, copy=False)).to(self.device).split(self.sizes)
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def keep(self, count: int) -> None:
        """Drop all but the first ``count`` records: those after them were written after the last saved state."""
        if self.file.seek(0, os.SEEK_END) < count * self.record_bytes:
            raise InputError(f"{self.file.name} is shorter than the saved state says; start again with --overwrite")
        self.file.truncate(count * self.record_bytes)
        self.count = count

    def flush(self) -> None:
        """Make the records safe from a crash."""
        self.file.flush()
        os.fsync(self.file.fileno())


class Journal:
    """A sequence of `Entry` for a state of ``size`` elements, of which the first ``solved`` are not wraps."""

    def __init__(
        self,
        size: int,
        solved: int,
        stations: int,
        like: Tensor,
        *,
        path: Path | None = None,
        folder: Path | None = None,
    ) -> None:
        rows, columns = torch.tril_indices(size, size, device=like.device)
        self._lower = rows * size + columns
        self._whole = rows.new_zeros(size, size)
        self._whole[rows, columns] = self._whole[columns, rows] = torch.arange(len(rows), device=like.device)
        shapes = [(4,), (size,), (len(rows),), (size,), (solved,), (stations,), (stations,), (stations, len(Tally))]
        self.spool = Spool(shapes, like, path=path, folder=folder)

    def __len__(self) -> int:
        return self.spool.count

    def append(self, entry: Entry) -> None:
        """Add a step."""
        terms = entry.information
        numbers = torch.tensor([entry.time, entry.noise, float(terms.misfit), float(terms.count)], dtype=torch.float64)
        matrix = terms.matrix.flatten().index_select(0, self._lower)
        self.spool.append([numbers, entry.state, matrix, terms.vector, *entry[4:]])

    def __getitem__(self, number: int) -> Entry:
        numbers, state, lower, vector, extra, locked, arc, tallies = self.spool.read(number)
        time, noise, misfit, count = numbers.tolist()
        matrix = lower.index_select(0, self._whole.flatten()).view_as(self._whole)
        return Entry(
            time, state, Information(matrix, vector, misfit, count), noise, extra, locked > 0, arc.long(), tallies
        )
