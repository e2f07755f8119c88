"""The folder from which a calibration resumes: the journal, and the tracker as it was after some step."""

import hashlib
import io
import os
import shutil
import zipfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.outputs import check_output
from torchkf.models import Gaussian
from torchkf.radio.solver.evidence.sums import Tally
from torchkf.radio.solver.inputs import Inputs, StepChecksums, changed_part, first_difference
from torchkf.radio.solver.journal import Journal
from torchkf.radio.solver.locking.tracker import Tracker
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.solver.source import StepSource, for_equation
from torchkf.visibilities.data import Visibilities

VERSION = 2
_AGAIN = "start again with --overwrite, or use another --state"


def open_journal(problem: CalibrationProblem, *, path: Path | None = None, folder: Path | None = None) -> Journal:
    """A journal of the problem's sizes."""
    sizes = problem.layout.size, problem.solved.size, problem.layout.stations
    return Journal(*sizes, problem.solved.unit, path=path, folder=folder, compiled=problem.compiled)


class SavedState:
    """``tracker.npz`` is replaced whole, and says how much of ``journal.bin`` counts. Only rank 0 writes.

    It also holds the ``inputs``, and checksums of each step's data. Version 1 had one hash of some of the inputs.
    """

    def __init__(self, folder: str | os.PathLike[str], tracker: Tracker, inputs: Inputs) -> None:
        self.folder, self.tracker, self.problem, self.inputs = Path(folder), tracker, tracker.problem, inputs
        self.file, self.journal_file = self.folder / "tracker.npz", self.folder / "journal.bin"
        self.checksum, packed = StepChecksums(self.problem), io.BytesIO()
        np.savez_compressed(packed, np.array(list(inputs)), *inputs.values())
        self.packed = torch.frombuffer(bytearray(packed.getvalue()), dtype=torch.uint8)
        self.checksums = self.problem.band.new_zeros(0, 8)  # of all ranks; NaN for the steps of a version 1
        self.pending: list[Tensor] = []  # this rank's own, for the steps after those

    def open(self, *, resume: bool, overwrite: bool) -> Journal:
        """The journal, and with ``resume`` the tracker restored, if there is a saved state."""
        leader = self.problem.ranks.rank == 0
        check_output(self.file, overwrite=True)
        if leader:
            self.folder.mkdir(parents=True, exist_ok=True)
        journal = open_journal(self.problem, path=self.journal_file if leader else None)
        try:
            if leader and not journal.spool.claim():
                raise InputError(f"{self.folder} is in use by another calibration; give each its own --state")
            if (exists := self.file.exists()) and not resume and not overwrite:
                raise InputError(
                    f"{self.folder} holds a saved state; pass --resume to go on, or --overwrite to start again"
                )
            count = self._restore() if exists and resume else 0
            if count and not leader:
                with self.journal_file.open("rb") as saved:
                    shutil.copyfileobj(saved, journal.spool.file)
            self.problem.ranks.add(self.problem.band.new_zeros(1))  # all have read before any writes
            if leader and not count:
                self.file.unlink(missing_ok=True)
            journal.spool.keep(count)
        except BaseException:
            journal.spool.file.close()
            raise
        return journal

    def note(self, step: Visibilities) -> None:
        """Keep the checksums of the next step."""
        self.pending.append(self.checksum(step))

    def save(self, journal: Journal) -> None:
        """Make the steps so far safe."""
        if new := [self.pending.pop(0) for _ in range(len(journal) - len(self.checksums))]:
            self.checksums = torch.cat([self.checksums, self.problem.ranks.add(torch.stack(new))])
        if self.problem.ranks.rank == 0:
            journal.spool.flush()
            belief, reducer = self.tracker.tensors(), self.problem.reducer
            header = [VERSION, len(journal), reducer.scale, reducer.weight_unit, self.problem.tick]
            more = {"header": torch.tensor(header, dtype=torch.float64), "inputs": self.packed}
            belief.with_memory({**belief.memory, **more, "checksums": self.checksums.cpu()}).save(
                self.file, overwrite=True
            )

    def check_data(self, source: StepSource, journal: Journal) -> None:
        """Fail unless the first steps of ``source`` are those of the journal."""
        problem, count, seen = self.problem, len(journal), 0
        for number, step in enumerate(for_equation(each, problem.equation) for each in source.steps(0, count)):
            entry, saved, seen = (
                journal.read(slice(number, number + 1), diagonal=True),
                self.checksums[number],
                number + 1,
            )
            if abs(step.time - float(entry.time)) > 1e-3:
                part: str | None = "time"
            elif saved.isfinite().all():
                part = changed_part(saved, problem.ranks.add(self.checksum(step)))
            else:  # all that version 1 knows of the data: their count, power, and correlation with the model
                now = problem.ranks.add(problem.reducer.reduce(step, sample_noise=False).raw.sum(0))
                then = entry.tallies[0, :, Tally.SEEN :].sum(0) / 2
                scale = torch.stack([then[0] / 1e4, then[1], (then[1] * then[3]).sqrt(), then[3]])
                part = "data" if ((now - then).abs() > 1e-4 * scale).any() else None
            if part is not None:
                raise InputError(
                    f"the saved state is not from these data: step {number} differs in its {part}; {_AGAIN}"
                )
        if seen < count:
            raise InputError(
                f"the {count} steps of the saved state are not from these data, which have {seen}; {_AGAIN}"
            )

    def _restore(self) -> int:
        belief = Gaussian.load(self.file)
        try:
            version, count, *rest = belief.memory["header"].tolist()
            if version == VERSION:
                difference = first_difference(self._unpacked(belief.memory["inputs"]), self.inputs)
                self.checksums = belief.memory["checksums"].to(self.problem.device)
            elif version == 1:
                same = belief.memory["identity"].tolist() == self._first_identity()
                difference = None if same else "its terms, stations, frequencies, sources or options were not the same"
                self.checksums = self.checksums.new_full((int(count), 8), torch.nan)
            else:
                raise InputError(f"{self.file}: format version {version:g}; this torchkf reads up to version {VERSION}")
            if difference is not None:
                raise InputError(f"cannot resume from {self.folder}: {difference}; {_AGAIN}")
            if self.checksums.shape != (count, 8):
                raise InputError(f"{self.file}: not a saved calibration; its checksums do not match its steps")
            self.problem.reducer.scale, self.problem.reducer.weight_unit, self.problem.tick = rest
            self._check_shapes(belief)
            self.tracker.restore(belief)
        except (KeyError, zipfile.BadZipFile) as error:
            raise InputError(f"{self.file}: not a saved calibration; {error} is missing or damaged") from error
        return int(count)

    def _unpacked(self, packed: Tensor) -> Inputs:
        with np.load(io.BytesIO(packed.numpy(force=True).tobytes()), allow_pickle=False) as arrays:
            return {str(name): arrays[f"arr_{number}"] for number, name in enumerate(arrays["arr_0"], 1)}

    def _first_identity(self) -> list[int]:
        """The hash that version 1 would have saved."""
        problem, sky = self.problem, self.problem.equation.sky
        settings = " ".join(str(self.inputs[name]) for name in ("--filter", "--robust", "--directions"))
        numbers = [
            problem.band,
            problem.solved.sigma,
            *([] if sky is None else [sky.ra, sky.dec, sky.stokes.flatten()]),
        ]
        rounded = [f"{value:.6g}" for value in torch.cat(numbers).tolist()]
        stations = tuple(name.strip() for name in problem.observation.stations)
        description = [settings, stations, list(problem.layout.slices.items()), rounded]
        return list(hashlib.sha256(repr(description).encode()).digest())

    def _check_shapes(self, saved: Gaussian) -> None:
        """Kernels trust the shapes and types of what they are given."""
        fresh, problem = self.tracker.tensors(), self.problem
        expected = {name: (x.shape, x.dtype) for name, x in {"mean": fresh.mean, **fresh.memory}.items()}
        expected["residuals"] = torch.Size([*problem.observation.shape[:2], len(problem.engine.hands)]), torch.complex64
        del expected["turns.table"]  # which grows
        for name, found in {"mean": saved.mean, **saved.memory}.items():
            if name in expected and (found.shape, found.dtype) != expected[name]:
                raise InputError(f"{self.folder} was saved for other data: its {name} has another shape or type")
