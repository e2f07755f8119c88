"""Visibilities to train a `CalibrationFilter` on: simulated ones, and a user's own."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf.learn.datasets.data import SPLITS, Split, SplitData, digest, split_sizes
from torchkf.models import checks
from torchkf.radio.command.options import RunInputs
from torchkf.radio.command.targets import targets_of
from torchkf.radio.io import read_sky_model
from torchkf.radio.learned.ionosphere import Weather, ground_plane, simulate_tec
from torchkf.radio.simulation import Scenario, Simulation
from torchkf.visibilities.data import Observation, Visibilities
from torchkf.visibilities.selection import Selection
from torchkf.visibilities.sky.model import SkyModel


class VisibilityBatch(NamedTuple):
    """The arguments of `CalibrationFilter`, for N sequences of T steps, and what training needs beside them."""

    data: Tensor  # (N, T, baseline, channel, correlation)
    weight: Tensor
    uvw: Tensor  # (N, T, baseline, 3)
    time: Tensor  # (N, T)
    model: Tensor | None = None
    truth: dict[str, Tensor] | None = None  # by quantity, (N, T, station, ...)
    names: list[str] | None = None  # for sequences that will come again unchanged, so that their lock is kept


class VisibilityData(SplitData):
    """Base class of data modules that serve a `VisibilityBatch`.

    Attributes:
        observation, sky: What the filter is built on.
    """

    observation: Observation
    sky: SkyModel | None


class SimulatedVisibilities(VisibilityData):
    """Observations of one array and sky, each with errors and noise of its own. Every epoch draws new ones.

    Args:
        scenario: A `Scenario`, or its arguments. Its own seed fixes the sky and the array.
        weather: If given, the TEC is that of an ionosphere drawn from these ranges, in place of the scenario's.
        random_walks: Quantities that take a random walk instead, with the variance that each gains in a second.
        sequences: How many in an epoch of training, and for validation and test.
        batch_size: Sequences in a batch.
        seed: Fixes the errors and the noise.

    Raises:
        InputError: The scenario is not valid, or has no such quantity.

    Example:
        >>> from torchkf.radio.learned import SimulatedVisibilities
        >>> scenario = {"stations": 4, "channels": 8, "steps": 5, "effects": "tec", "sources": 1}
        >>> batch = next(iter(SimulatedVisibilities(scenario, batch_size=2).train_dataloader()))
        >>> batch.data.shape, batch.truth["tec"].shape
        (torch.Size([2, 5, 6, 8, 4]), torch.Size([2, 5, 4]))
    """

    def __init__(
        self,
        scenario: dict[str, Any] | Scenario,
        *,
        weather: Weather | None = None,
        random_walks: dict[str, float] | None = None,
        sequences: tuple[int, int, int] = (32, 8, 8),
        batch_size: int = 4,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed)
        try:
            self.simulation = Simulation(scenario if isinstance(scenario, Scenario) else Scenario(**scenario))
        except TypeError as error:
            raise InputError(f"scenario: {error}") from error
        self.observation, self.sky = self.simulation.observation, self.simulation.sky
        self.weather, self.counts = weather, split_sizes("sequences", sequences)
        self.walks = {name: checks.check_positive(name, level) for name, level in (random_walks or {}).items()}
        for name in {*self.walks, *(["tec"] if weather else [])} - set(self.simulation.values):
            raise InputError(f"the scenario's effects have no {name}; they have {', '.join(self.simulation.values)}")
        _check_batch(self.observation, batch_size * len(self.simulation))

    def _size(self, split: Split) -> int:
        return self.counts[split]

    def _batch(self, split: Split, indices: list[int], epoch: int) -> VisibilityBatch:
        runs = [self._draw([self.seed, SPLITS.index(split), epoch, index]) for index in indices]
        truth = {name: torch.stack([run.values[name] for run in runs]) for name in runs[0].values}
        names = None if split == "train" else [f"{id(self)} {split} {index}" for index in indices]
        return _stacked([list(run) for run in runs])._replace(truth=truth, names=names)

    def _draw(self, place: list[int]) -> Simulation:
        seed = int(np.random.SeedSequence(place).generate_state(1)[0])
        first, generator = self.simulation, torch.Generator().manual_seed(seed)
        run = Simulation(replace(first.scenario, seed=seed, snr=None, noise=first.noise))
        run.sky, run.equation = first.sky, first.equation  # a seed also draws the sky, which must stay
        times = self.observation.times
        if self.weather is not None:
            tec = simulate_tec(ground_plane(self.observation.positions), times, self.weather, generator=generator)
            run.values["tec"] = tec
        for name, level in self.walks.items():
            values = run.values[name]
            steps = torch.randn(values.shape, dtype=values.dtype, generator=generator).movedim(0, -1)
            walk = (steps * (level * times.diff(prepend=times[:1])).sqrt()).cumsum(-1)
            run.values[name] = values[:1] + walk.movedim(-1, 0)
        for name in (quantity.name for quantity in run.equation.quantities if quantity.relative):
            run.values[name] = run.values[name] - run.values[name][:, :1]
        return run


class MeasurementSetData(VisibilityData):
    """A user's own observation, cut into consecutive pieces, to train on by likelihood.

    The last pieces are held out for the test, and those before them for validation. Steps that are left over at
    the end, and pieces that are wholly flagged, are not used. The data are only read, as `calibrate` reads them.

    Args:
        path: A Measurement Set, or several that hold different sub-bands or times.
        sky: The file of its sky model. With no model, that of `calibrate`: a known calibrator, or a point source.
        model_column: The column that holds the model, in place of ``sky``.
        column: The visibilities to read.
        field: The name or number of the field, if there are several.
        steps: The length of a piece.
        validation: Share of the pieces that is held out for validation.
        test: Share that is held out for the test.
        batch_size: Pieces in a batch.
        seed: Fixes their order in each epoch.
        apply: Earlier solutions to take out first, such as a bandpass.
        beam: Put the LOFAR station beam on the sky model.
        select: The part of the data to use, by the names of `calibrate`'s options, as in ``{"uv_range": ">100"}``.

    Raises:
        InputError: The set cannot be read, holds several fields, or is too short for three pieces.
    """

    def __init__(
        self,
        path: str | list[str] | os.PathLike[str],
        *,
        sky: str | os.PathLike[str] | None = None,
        model_column: str | None = None,
        column: str = "DATA",
        field: int | str | None = None,
        steps: int = 60,
        validation: float = 0.15,
        test: float = 0.15,
        batch_size: int = 1,
        seed: int = 0,
        apply: str | list[str] | None = None,
        beam: bool = False,
        select: dict[str, str | int] | None = None,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed)
        if sky is not None and model_column is not None:
            raise InputError("give a sky model (data.sky) or a model column (data.model_column), and not both")
        if unknown := set(select or {}) - set(vars(Selection())):
            raise InputError(f"select has the key '{min(unknown)}'; expected {', '.join(vars(Selection()))}")
        if not (validation > 0 and test > 0 and validation + test < 1):
            raise InputError(f"validation and test must be positive and sum to under 1, not {validation} and {test}")
        self.steps = checks.check_count("steps", steps, 2)
        paths, earlier = ([each] if isinstance(each, str | os.PathLike) else each or [] for each in (path, apply))
        inputs = RunInputs(paths, Selection(**select or {}), column, field, earlier, sky, model_column, beam)
        with inputs.open() as self._reader:
            target, *others = targets_of(self._reader, None if sky is None else read_sky_model(sky), inputs)
        if others:
            raise InputError(f"{path}: training takes one field at a time; choose one with data.field")
        self.source, self.sky, self.observation = target.source, target.sky, target.source.observation
        self._digests, count = {}, len(self.observation.times)
        _check_batch(self.observation, batch_size * steps)
        for start in range(0, count - steps + 1, steps):
            piece = _stacked([self._read(start)])
            if piece.weight.any():
                self._digests[start] = digest(piece[:5])
        starts = list(self._digests)
        held = [max(1, round(share * len(starts))) for share in (validation, test)]
        if sum(held) >= len(starts):
            raise InputError(
                f"{path}: its {count} steps give {len(starts)} pieces with data, too few to split into "
                f"training, validation and test; lower data.steps, which is {steps}"
            )
        self.starts = dict(zip(SPLITS, np.split(starts, [-sum(held), -held[1]]), strict=True))

    def fingerprint(self) -> str:
        described = tree_leaves([vars(self.observation), {} if self.sky is None else vars(self.sky)])
        return digest(each for each in described if isinstance(each, Tensor)) + "".join(
            each[:8] for each in self._digests.values()
        )

    def _size(self, split: Split) -> int:
        return len(self.starts[split])

    def _batch(self, split: Split, indices: list[int], epoch: int) -> VisibilityBatch:
        starts = self.starts[split][indices].tolist()
        names = [f"{id(self)} {self._digests[start]}" for start in starts]
        return _stacked([self._read(start) for start in starts])._replace(names=names)

    def _read(self, start: int) -> list[Visibilities]:
        with self._reader:
            return list(self.source.steps(start, start + self.steps))


def _stacked(sequences: list[list[Visibilities]]) -> VisibilityBatch:
    def joined(name: str) -> Tensor:
        parts = [getattr(step, name) for steps in sequences for step in steps]
        return torch.stack(parts).unflatten(0, (len(sequences), -1))

    time = torch.tensor([[step.time for step in steps] for steps in sequences], dtype=torch.float64)
    model = None if sequences[0][0].model is None else joined("model")
    return VisibilityBatch(joined("data"), joined("weight"), joined("uvw"), time, model)


def _check_batch(observation: Observation, steps: int) -> None:
    check_memory(48 * steps * int(np.prod(observation.shape)), "a batch of visibilities", "use fewer steps in a batch")
