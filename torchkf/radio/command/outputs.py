"""The files and columns that `calibrate` writes."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf._support.outputs import check_output
from torchkf._support.progress import track
from torchkf.radio.io import MeasurementSet, write_h5parm
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import Source

File = str | os.PathLike[str]


@dataclass(frozen=True)
class Outputs:
    """What was asked for. ``reopen`` gives the whole of the data, or is None when they are in memory."""

    solutions: File | None
    summary: File | None
    plot: File | None
    corrected_column: str | None
    residual_column: str | None
    overwrite: bool
    reopen: Callable[[], MeasurementSet] | None

    @property
    def columns(self) -> list[str]:
        """The names of the columns to write."""
        return [name for name in (self.corrected_column, self.residual_column) if name is not None]

    def check(self, inputs: list[File]) -> None:
        """Fail now on anything that would stop the writing, or that would replace one of the ``inputs``."""
        files = [
            check_output(file, overwrite=self.overwrite) for file in (self.solutions, self.summary, self.plot) if file
        ]
        taken = [Path(file).resolve() for file in inputs]
        for file in files:
            if file.is_dir():
                raise InputError(f"cannot write {file}: it is a folder")
            if any(file.resolve().is_relative_to(other) for other in taken):
                raise InputError(f"cannot write {file}: it is, or is inside, an input or another output")
            taken.append(file.resolve())
        require("astro", *(["h5py"] if self.solutions else []), *(["matplotlib"] if self.plot else []))
        if len(set(self.columns)) < len(self.columns):
            raise InputError("the corrected and residual columns need different names")
        if self.columns:
            if self.reopen is None:
                raise InputError("a column can be written only to a Measurement Set; use the result's own methods")
            with self.reopen() as data:
                for name in self.columns:
                    data.check_column(name, overwrite=self.overwrite)

    def write(self, result: Calibration, source: Source, *, quiet: bool) -> None:
        """Write all but the summary, solutions first."""
        if self.solutions is not None:
            write_h5parm(self.solutions, result.solutions, overwrite=self.overwrite)
        if self.reopen is None or not (self.columns or self.plot):
            self._draw(result, source)
            return
        with self.reopen() as data:
            whole = result.for_observation(data.observation)
            for name, compute in ((self.corrected_column, whole.corrected), (self.residual_column, whole.residuals)):
                if name is not None:
                    with data.write_column(name, overwrite=self.overwrite) as write:
                        for step in track(data.steps(), f"writing {name}", total=len(data), quiet=quiet):
                            write(step.step, compute(step).cpu())
            self._draw(whole, data)

    def _draw(self, result: Calibration, source: Source) -> None:
        if self.plot is not None:
            from torchkf.radio.command.plots import plot_run

            plot_run(self.plot, result, source, overwrite=self.overwrite)
