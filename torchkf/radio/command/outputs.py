"""The files and columns that `calibrate` writes."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from torchkf._support.errors import InputError
from torchkf._support.extras import require
from torchkf._support.outputs import atomic_output, check_output, write_json
from torchkf._support.progress import track
from torchkf.radio.command.ledger import Ledger
from torchkf.radio.command.options import File, RunInputs
from torchkf.radio.command.targets import in_time_order, targets_of
from torchkf.radio.solver.fields import Target
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import StepSource
from torchkf.visibilities.corrected import check_corrected, write_corrected
from torchkf.visibilities.sky.model import SkyModel
from torchkf.visibilities.solutions.h5parm import write_h5parm


@dataclass(frozen=True)
class Outputs:
    """What was asked for, under the names of `calibrate`'s arguments."""

    output: File | None
    summary: File | None
    plot: File | None
    corrected_column: str | None
    residual_column: str | None
    corrected_output: File | None
    overwrite: bool
    quiet: bool
    inputs: RunInputs
    ledger: Ledger

    @property
    def columns(self) -> list[str]:
        """The names of the columns to write."""
        return [name for name in (self.corrected_column, self.residual_column) if name is not None]

    def check(self, others: Sequence[File]) -> None:
        """Fail now on anything that would stop the writing, or that would replace an input or one of the ``others``."""
        taken = [Path(file).resolve() for file in (*self.inputs.files, *others)]
        for name in filter(None, (self.output, self.summary, self.plot, self.corrected_output)):
            file = check_output(name, overwrite=self._replaces(name))
            if file.is_dir() and name is not self.corrected_output:
                raise InputError(f"cannot write {file}: it is a folder")
            if any(file.resolve().is_relative_to(other) for other in taken):
                raise InputError(f"cannot write {file}: it is, or is inside, an input or another output")
            taken.append(file.resolve())
        require("astro", *(["h5py"] if self.output else []), *(["matplotlib"] if self.plot else []))
        if len(set(self.columns)) < len(self.columns):
            raise InputError("the corrected and residual columns need different names")
        if not (self.columns or self.corrected_output):
            return
        if not self.inputs.paths:
            raise InputError("a column can be written only to a Measurement Set; use the result's own methods")
        with self.inputs.open() as data:
            if self.columns and data.format != "ms":
                raise InputError(
                    f"{data.label}: only a Measurement Set can take a new column; write a corrected copy with "
                    "--corrected-output"
                )
            for name in self.columns:
                own = self.ledger.mark is not None and data.column_mark(name) == self.ledger.mark
                data.check_column(name, overwrite=self.overwrite or own)
            if self.corrected_output is not None:
                check_corrected(data, output=self.corrected_output, overwrite=self._replaces(self.corrected_output))

    def write(self, result: Calibration, source: StepSource | None, sky: SkyModel | None) -> None:
        """Write all but the summary: first the solutions, and last the columns, one of which may be the input.

        ``source`` is the data if they are in memory, and ``sky`` the user's model.
        """
        if self.output is not None:
            with self._draft(self.output) as draft:
                write_h5parm(draft, result.solutions)
        if self.plot is not None:
            from torchkf.radio.command.plots import plot_run

            with self._draft(self.plot) as draft, nullcontext(source) if source else self.inputs.open() as data:
                plot_run(
                    draft,
                    result.for_observation(data.observation),
                    [target.source for target in self._targets(data, sky, result)],
                )
        if self.corrected_output is not None:
            # Messages name the file that is written, so it goes through a draft only where that must be noted.
            drafting = self._draft if self.ledger.mark is not None else nullcontext
            with drafting(self.corrected_output) as path, self.inputs.widened(channels=True).open() as data:
                write_corrected(data, result.solutions, output=path, overwrite=self.overwrite, quiet=self.quiet)
        if self.columns:
            self._write_columns(result, sky)

    def write_summary(self, result: Calibration) -> None:
        """Write the summary, if it was asked for."""
        if self.summary is not None:
            with self._draft(self.summary) as draft:
                write_json(draft, result.summary, overwrite=False)

    def _write_columns(self, result: Calibration, sky: SkyModel | None) -> None:
        if result.constants is not None and self.inputs.select.channel is not None:
            warnings.warn(
                f"the channels that were left out are not calibrated in {' and '.join(self.columns)}", stacklevel=4
            )
        self.ledger.note()
        with self.inputs.widened(channels=result.constants is None).open() as data:
            whole = result.for_observation(data.observation)
            makers = {self.corrected_column: whole.corrected, self.residual_column: whole.residuals}
            steps = data.steps() if self.residual_column is None else in_time_order(self._targets(data, sky, result))
            with data.write_columns(self.columns, overwrite=True, mark=self.ledger.mark) as write:
                for step in track(steps, f"writing {' and '.join(self.columns)}", total=len(data), quiet=self.quiet):
                    write(step, {name: makers[name](step).cpu() for name in self.columns})

    def _targets(self, data: StepSource, sky: SkyModel | None, result: Calibration) -> list[Target]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what there is to say of the models was said before solving
            return targets_of(data, sky, self.inputs, beam_is_term=result.equation.sky is not None)

    def _replaces(self, path: File) -> bool:
        return self.overwrite or self.ledger.owns(path)

    @contextmanager
    def _draft(self, path: File) -> Iterator[Path]:
        with atomic_output(path, overwrite=self._replaces(path)) as draft:
            yield draft
            self.ledger.note(draft)
