"""The options of `calibrate`, in the groups that its stages take."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from torchkf._support.errors import InputError
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.terms import build_terms
from torchkf.visibilities.reader import VisibilityReader
from torchkf.visibilities.selection import Choice, Selection
from torchkf.visibilities.sky.model import SkyModel
from torchkf.visibilities.solutions.sources import SolutionSource, solution_path

File = str | os.PathLike[str]
Group = TypeVar("Group")


def grouped(kind: type[Group], given: Mapping[str, Any]) -> Group:
    """The dataclass ``kind``, with its fields taken by name from what was ``given``."""
    return kind(**{part.name: given[part.name] for part in fields(kind) if part.name in given})  # type: ignore[arg-type]


@dataclass(frozen=True)
class RunInputs:
    """Which data to read, and their model. ``paths`` is empty for data in memory.

    Without ``directions``, nothing depends on where the phase centre is, so it may drift or follow a planet.
    """

    paths: Sequence[File]
    select: Selection
    column: str
    field: Choice
    apply: Sequence[SolutionSource]
    sky: File | SkyModel | None
    model_column: str | None
    beam: bool
    directions: bool = True

    def __post_init__(self) -> None:
        if self.sky is not None and self.model_column is not None:
            raise InputError("give a sky model (--sky) or a model column (--model-column), and not both")
        if self.beam and self.model_column is not None:
            raise InputError("--beam acts on a sky model; a model column must hold the beam already")
        if not self.paths and (self.select != Selection() or self.apply or self.beam):
            raise InputError("a selection, earlier solutions and the beam need data in files")

    @property
    def files(self) -> list[File]:
        """All that are read."""
        named = (each for each in self.apply if isinstance(each, str | os.PathLike))
        return [
            *self.paths,
            *map(solution_path, named),
            *([self.sky] if isinstance(self.sky, str | os.PathLike) else []),
        ]

    @property
    def identity(self) -> dict[str, object]:
        """What chooses the data, by flag. Files are left out, since they may move; their contents are compared."""
        chosen = {"column": self.column, "model_column": self.model_column, "field": self.field, "beam": self.beam}
        return {f"--{name.replace('_', '-')}": value for name, value in (chosen | vars(self.select)).items()}

    def open(self, part: tuple[int, int] = (0, 1), *, parallel_hands: bool = False) -> VisibilityReader:
        """A reader of the selected data, with the earlier solutions taken out."""
        return VisibilityReader(
            self.paths,
            column=self.column,
            model_column=self.model_column,
            field=self.field,
            part=part,
            parallel_hands=parallel_hands,
            select=self.select,
            apply=self.apply,
            directions=self.directions,
        )

    def widened(self, *, channels: bool) -> "RunInputs":
        """With the baselines that were left out of the solution, and with ``channels`` those too."""
        select = replace(self.select, baseline=None, uv_range=None)
        return replace(self, select=replace(select, channel=None) if channels else select)


@dataclass(frozen=True)
class TermOptions:
    """How the words of ``solve`` become terms."""

    per_patch: str | Sequence[str]
    solve_flux: str | Sequence[str]
    solve_position: str | Sequence[str]
    screen_degree: int
    screen_height: float
    clock_sigma: float | None
    tec_sigma: float | None

    def build(self, items: Sequence[str | JonesTerm]) -> list[JonesTerm]:
        """The chain for these words and objects."""
        return build_terms(
            items,
            per_patch=self.per_patch,
            flux=self.solve_flux,
            position=self.solve_position,
            screen_degree=self.screen_degree,
            screen_height=self.screen_height,
            clock_sigma=self.clock_sigma,
            tec_sigma=self.tec_sigma,
        )


@dataclass(frozen=True)
class Filtering:
    """The arguments of `Calibrator`."""

    directions: str
    filter: str
    robust: bool
    compiled: bool
    resume: bool
    overwrite: bool


@dataclass(frozen=True)
class Finishing:
    """The arguments of `Calibrator.finish`."""

    reference: str | None
    smooth: bool
    dynamics: str
    checkpoint: File | None

    @property
    def learned(self) -> bool:
        """Whether a learned model of the TEC is asked for."""
        return self.dynamics == "learned" or self.checkpoint is not None


@dataclass(frozen=True)
class PaperParts:
    """The parts of Tasse 2014. Choosing any runs that paper's filter in place of the calibrator."""

    representation: str | None
    regularisation: float | None
    adaptive_noise: float | None
    evolution: str | None
    acquire: bool

    @property
    def parts(self) -> dict[str, Any]:
        """All but ``acquire``."""
        return {name: value for name, value in vars(self).items() if name != "acquire"}

    @property
    def chosen(self) -> bool:
        """Whether any is."""
        return not self.acquire or any(part is not None for part in self.parts.values())
