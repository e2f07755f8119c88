"""The folder from which a calibration resumes: the journal, and the tracker as it was after some step."""

import hashlib
import os
import shutil
from pathlib import Path

import torch

from torchkf._support.errors import InputError
from torchkf._support.outputs import check_output
from torchkf.models import Gaussian
from torchkf.radio.solver.journal import Journal
from torchkf.radio.solver.locking.tracker import Tracker
from torchkf.radio.solver.problem import Problem

VERSION = 1


def open_journal(problem: Problem, *, path: Path | None = None, folder: Path | None = None) -> Journal:
    """A journal of the problem's sizes."""
    layout = problem.layout
    return Journal(layout.size, problem.solved.size, layout.stations, layout.unit, path=path, folder=folder)


class SavedState:
    """``tracker.npz`` is replaced whole, and says how much of ``journal.bin`` counts. Only rank 0 writes."""

    def __init__(self, folder: str | os.PathLike[str], tracker: Tracker, settings: str) -> None:
        self.folder, self.tracker, self.problem = Path(folder), tracker, tracker.problem
        self.file, self.journal_file = self.folder / "tracker.npz", self.folder / "journal.bin"
        self.identity = torch.tensor(list(hashlib.sha256(repr(self._description(settings)).encode()).digest()))

    def _description(self, settings: str) -> list[object]:
        """What must be the same on resuming. Numbers are rounded, since another machine may compute them."""
        problem, sky = self.problem, self.problem.equation.sky
        numbers = [
            problem.band,
            problem.solved.sigma,
            *([] if sky is None else [sky.ra, sky.dec, sky.stokes.flatten()]),
        ]
        rounded = [f"{value:.6g}" for value in torch.cat(numbers).tolist()]
        return [settings, problem.observation.stations, list(problem.layout.slices.items()), rounded]

    def open(self, *, resume: bool, overwrite: bool) -> Journal:
        """The journal, and with ``resume`` the tracker restored, if there is a saved state."""
        exists, leader = self.file.exists(), self.problem.ranks.rank == 0
        if exists and not resume and not overwrite:
            raise InputError(
                f"{self.folder} holds a saved state; pass --resume to go on, or --overwrite to start again"
            )
        count = self._restore() if exists and resume else 0
        check_output(self.file, overwrite=True)
        journal = None if leader else open_journal(self.problem)
        if journal is not None and count:
            with self.journal_file.open("rb") as saved:
                shutil.copyfileobj(saved, journal.spool.file)
        self.problem.ranks.add(self.problem.band.new_zeros(1))  # all have read before any writes
        if journal is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            if not count:
                self.file.unlink(missing_ok=True)
            journal = open_journal(self.problem, path=self.journal_file)
        journal.spool.keep(count)
        return journal

    def save(self, journal: Journal) -> None:
        """Make the steps so far safe."""
        if self.problem.ranks.rank == 0:
            journal.spool.flush()
            belief, reducer = self.tracker.tensors(), self.problem.reducer
            header = [VERSION, len(journal), reducer.scale, reducer.weight_unit, self.problem.tick]
            more = {"header": torch.tensor(header, dtype=torch.float64), "identity": self.identity}
            belief.with_memory({**belief.memory, **more}).save(self.file, overwrite=True)

    def _restore(self) -> int:
        belief = Gaussian.load(self.file, device=self.problem.band.device)
        try:
            version, *rest = belief.memory["header"].tolist()
            if version != VERSION:
                raise InputError(f"{self.file}: format version {version:g}; this torchkf reads version {VERSION}")
            if not torch.equal(belief.memory["identity"].cpu(), self.identity):
                raise InputError(f"{self.folder} was saved for other data, another sky model or other options")
            count, self.problem.reducer.scale, self.problem.reducer.weight_unit, self.problem.tick = rest
            self._check_shapes(belief)
            self.tracker.restore(belief)
        except KeyError as error:
            raise InputError(f"{self.file}: not a saved calibration; {error} is missing") from error
        return int(count)

    def _check_shapes(self, saved: Gaussian) -> None:
        """Kernels trust the shapes and types of what they are given."""
        fresh, problem = self.tracker.tensors(), self.problem
        expected = {name: (x.shape, x.dtype) for name, x in {"mean": fresh.mean, **fresh.memory}.items()}
        expected["residuals"] = torch.Size([*problem.observation.shape[:2], len(problem.engine.hands)]), torch.complex64
        del expected["turns.table"]  # which grows
        for name, found in {"mean": saved.mean, **saved.memory}.items():
            if name in expected and (found.shape, found.dtype) != expected[name]:
                raise InputError(f"{self.folder} was saved for other data: its {name} has another shape or type")
