"""Each step's evidence, kept on disk so that memory does not grow with the length of the observation."""

import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.models import Information
from torchkf.radio.kernels.triangles import Triangles
from torchkf.radio.solver.evidence.sums import Tally


class JournalEntry(NamedTuple):
    """One step, as the tracker leaves it. When steps are read back, each field has a first axis for them.

    Attributes:
        time: UTC seconds since MJD 0.
        state, information: the evidence, and the state (n,) at which it is linearised.
        noise: the variance for unit weight that the evidence assumes.
        extra: the variance of any jump that came just before this step, for each solved element of the state.
        locked, arc: (station,) whether its data are in the evidence, and the number of its arc.
        tallies: (station, `Tally`).
    """

    time: Tensor | float
    state: Tensor
    information: Information
    noise: Tensor | float
    extra: Tensor
    locked: Tensor
    arc: Tensor
    tallies: Tensor


class Spool:
    """A file of records, each ``size`` little-endian doubles.

    With no ``path`` it is a nameless file in ``folder``, which vanishes however the process ends.
    """

    def __init__(self, size: int, like: Tensor, *, path: Path | None = None, folder: Path | None = None) -> None:
        self.size, self.device, self.count, self.record_bytes = size, like.device, 0, 8 * size
        self.name = str(path or folder or tempfile.gettempdir())
        # Unbuffered, or a full disk would fail again when the file is closed.
        self.file = tempfile.TemporaryFile(buffering=0, dir=folder) if path is None else path.open("a+b", 0)  # noqa: SIM115

    def append(self, records: Tensor) -> None:
        """Add the records that a float64 tensor holds."""
        left = np.ascontiguousarray(records.numpy(force=True), "<f8").data.cast("B")
        try:
            self.file.seek(0, os.SEEK_END)
            while left:
                left = left[self.file.write(left) :]
        except OSError as error:
            self.file.truncate(self.count * self.record_bytes)
            advice = "a step's records are kept in --state, or else in $TMPDIR"
            raise OSError(error.errno, f"{error.strerror}; {advice}", self.name) from error
        self.count += records.numel() // self.size

    def read(self, numbers: slice) -> Tensor:
        """(record, size)."""
        start, stop, _ = numbers.indices(self.count)
        records = np.empty((stop - start, self.size), "<f8")
        self.file.seek(start * self.record_bytes)
        left = records.data.cast("B")
        while left:
            if not (done := self.file.readinto(left)):
                raise InputError(f"{self.name} was cut short while it was in use")
            left = left[done:]
        return torch.from_numpy(records.astype(float, copy=False)).to(self.device)

    def keep(self, count: int) -> None:
        """Drop all but the first ``count`` records: those after them were written after the last saved state."""
        if self.file.seek(0, os.SEEK_END) < count * self.record_bytes:
            raise InputError(f"{self.name} is shorter than the saved state says; start again with --overwrite")
        self.file.truncate(count * self.record_bytes)
        self.count = count

    def claim(self) -> bool:
        """Lock the file until it is closed. False if another has it."""
        if sys.platform == "win32":
            return True
        import fcntl

        try:
            fcntl.flock(self.file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some network file systems have no locks
            return not isinstance(error, BlockingIOError)
        return True

    def flush(self) -> None:
        """Make the records safe from a crash."""
        os.fsync(self.file.fileno())


class Journal:
    """A sequence of `JournalEntry` for a state of ``size`` elements, of which the first ``solved`` are not wraps."""

    def __init__(
        self,
        size: int,
        solved: int,
        stations: int,
        like: Tensor,
        *,
        path: Path | None = None,
        folder: Path | None = None,
        compiled: bool = False,
    ) -> None:
        self._triangles = Triangles(size, like.device, compiled=compiled)
        self._sizes = [4, size, self._triangles.length, size, solved, stations, stations, stations * len(Tally)]
        self.spool = Spool(sum(self._sizes), like, path=path, folder=folder)

    def __len__(self) -> int:
        return self.spool.count

    def append(self, entry: JournalEntry) -> None:
        """Add a step, which is on the host."""
        terms = entry.information
        numbers = [*map(float, (entry.time, entry.noise, terms.misfit, terms.count))]
        rest = (x.numpy().ravel() for x in (terms.vector, entry.extra, entry.locked, entry.arc, entry.tallies))
        lower = self._triangles.packed(terms.matrix).numpy()
        record = np.concatenate([numbers, entry.state.numpy(), lower, *rest])
        self.spool.append(torch.from_numpy(record))

    def read(self, steps: slice, *, diagonal: bool = False) -> JournalEntry:
        """These steps. With ``diagonal``, the information's matrix is only its diagonal (step, n)."""
        records, triangles = self.spool.read(steps), self._triangles
        numbers, state, lower, vector, extra, locked, arc, tallies = records.split(self._sizes, -1)
        time, noise, misfit, count = numbers.unbind(-1)
        matrix = lower[:, triangles.diagonal] if diagonal else triangles.unpacked(records, sum(self._sizes[:2]))
        terms, tallies = Information(matrix, vector, misfit, count), tallies.unflatten(-1, (-1, len(Tally)))
        return JournalEntry(time, state, terms, noise, extra, locked > 0, arc.long(), tallies)
