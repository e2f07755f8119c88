"""The runs of a Segway on the Michigan North Campus (Carlevaris-Bianco, Ushani and Eustice 2016), at 1 Hz."""

import cmath
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkf._support.arrays import read_arrays
from torchkf._support.errors import InputError
from torchkf.learn.datasets.data import SequenceData, Split, digest
from torchkf.learn.datasets.odometry import STATES, first_belief, side_features
from torchkf.learn.datasets.sequences import Sequences, padded
from torchkf.models import checks

_SHAPES = {"gps": ("T", 2), "wheels": ("T", 2), "heading": ("T",), "position": ("T", 2), "start": (2,)}
_ERROR_SCALES = (0.7, 2.0)
_FAULTS = 0.3  # the share of the pieces that get each kind of made-up fault
_INDOORS = 0.1  # radians by which a building turns the compass
_DAY_TO_DAY = (0.02, 0.04)  # how far the wheels' scale, and the compass's zero in radians, may differ between runs


class _Drive(NamedTuple):
    gps: Tensor
    wheels: Tensor
    heading: Tensor
    position: Tensor
    start: Tensor


class NcltData(SequenceData):
    """Satellite fixes, wheel speeds and a compass, with the true position, for `odometry_filter`.

    The folder holds ``train_*.npz`` and ``test_*.npz``, one run each, with the arrays ``gps`` (T, 2; NaN where
    there is no fix), ``wheels`` (T, 2), ``heading`` (T,), ``position`` (T, 2) and ``start`` (2,), in SI units.

    Each epoch trains on new pieces of the training runs. To make more of few runs, a piece's satellite errors are
    turned and scaled at random, its wheels and compass are slightly miscalibrated, half of the pieces take errors
    and outages from another place, and some get made-up outages and reflections. Validation is on the whole
    training runs, so it is not independent of training. Only the test reads the test runs.

    Args:
        path: The folder.
        pieces: Training pieces in an epoch.
        steps: Their length.
        batch_size: Pieces in a training batch.
        seed: Fixes the pieces.

    Raises:
        InputError: The folder has no such runs, or an array is missing or has the wrong shape.
    """

    def __init__(self, path: str, *, pieces: int = 640, steps: int = 400, batch_size: int = 64, seed: int = 0) -> None:
        super().__init__(batch_size=batch_size, seed=seed, fresh=True)
        self.folder = Path(path).expanduser()
        self.pieces, self.steps = checks.check_count("pieces", pieces, 1), checks.check_count("steps", steps, 2)
        self.runs = self._read("train")
        self.places = [(run, start) for run in self.runs for start in range(len(run.gps) - steps + 1)]
        if not self.places:
            raise InputError(f"{path}: no training run has {steps} steps")

    def make(self, split: Split, generator: torch.Generator) -> Sequences:
        if split == "train":
            runs = [self._piece(generator) for _ in range(self.pieces)]
        else:
            runs = self._read("test") if split == "test" else self.runs
        parts = padded([run.gps for run in runs], x=[run.position for run in runs])
        longest = parts["y"].shape[-2]
        wheels = torch.stack([pad(run.wheels, (0, 0, 0, longest - len(run.gps))) for run in runs])
        heading = torch.stack([pad(run.heading, (0, longest - len(run.gps))) for run in runs])
        return Sequences(
            parts["y"],
            first_belief(torch.stack([run.start for run in runs])),
            pad(parts["x"], (0, STATES - 2), value=torch.nan),
            controls=side_features(parts["y"], wheels.mean(-1), heading),
        )

    def fingerprint(self) -> str:
        return digest(array for run in self.runs for array in run)

    def _piece(self, generator: torch.Generator) -> _Drive:
        here, there = (self._cut(int(index)) for index in torch.randint(len(self.places), (2,), generator=generator))
        source = there if _chance(0.5, generator) else here
        error = torch.view_as_complex(source.gps - source.position) * _vector(_ERROR_SCALES, generator)
        stretch, deviation = (torch.tensor(_DAY_TO_DAY) * torch.randn(2, generator=generator)).tolist()
        heading, steps = here.heading + deviation, torch.arange(self.steps, dtype=torch.float64)
        if _chance(_FAULTS, generator):
            error = error + _reflections(steps, generator)
        if _chance(_FAULTS, generator):
            outage = _outage(steps, generator)
            error, heading = error + outage, heading + outage.isnan() * _INDOORS * torch.randn((), generator=generator)
        gps = (here.position + torch.view_as_real(error)).masked_fill(error.isnan()[:, None], torch.nan)
        return here._replace(gps=gps, wheels=here.wheels * (1 + stretch), heading=heading)

    def _cut(self, place: int) -> _Drive:
        run, start = self.places[place]
        gps, wheels, heading, position = (array[start : start + self.steps] for array in run[:4])
        return _Drive(gps, wheels, heading, position, position[0])

    def _read(self, kind: str) -> list[_Drive]:
        paths = sorted(self.folder.glob(f"{kind}_*.npz"))
        if not paths:
            raise InputError(f"{self.folder}: no {kind}_*.npz is there; give the folder of the runs as data.path")
        return [_read_run(path) for path in paths]


def _outage(steps: Tensor, generator: torch.Generator) -> Tensor:
    """The receiver's error (T,), as complex metres: it drifts off, has no fix, and returns in the wrong place."""
    start = len(steps) * torch.rand((), generator=generator)
    end = start + _between((5, 300), generator)
    before = _vector((1, 30), generator) * ((steps - start) / _between((3, 30), generator)).clamp_max(0).exp()
    recovering = (steps - end - _between((1, 150), generator)).clamp_min(0)
    after = _vector((3, 150), generator) * (-recovering / _between((0.3, 40), generator)).exp()
    return torch.where(steps < start, before, torch.where(steps < end, torch.nan, after))


def _reflections(steps: Tensor, generator: torch.Generator) -> Tensor:
    """A spell in which the receiver's error (T,) swings widely."""
    middle = len(steps) * torch.rand((), generator=generator)
    swings = sum(_vector((0.3, 1), generator) * (1j * steps / _between((3, 40), generator)).exp() for _ in range(4))
    return _between((2, 25), generator) * swings * (-(((steps - middle) / _between((10, 80), generator)) ** 2)).exp()


def _chance(share: float, generator: torch.Generator) -> bool:
    return float(torch.rand((), generator=generator)) < share


def _between(bounds: tuple[float, float], generator: torch.Generator) -> float:
    """Uniform in the logarithm."""
    return bounds[0] * (bounds[1] / bounds[0]) ** float(torch.rand((), generator=generator))


def _vector(lengths: tuple[float, float], generator: torch.Generator) -> complex:
    return cmath.rect(_between(lengths, generator), math.tau * float(torch.rand((), generator=generator)))


def _read_run(path: Path) -> _Drive:
    arrays = read_arrays(path, "an .npz file of plain arrays")
    for name, shape in _SHAPES.items():
        if name not in arrays or arrays[name].dtype.kind not in "iuf":
            raise InputError(f"{path}: the array of numbers '{name}' is missing")
        expected = tuple(len(np.atleast_1d(arrays["gps"])) if size == "T" else size for size in shape)
        if arrays[name].shape != expected:
            raise InputError(f"{path}: '{name}' has shape {arrays[name].shape}; expected {expected}")
        if np.isinf(arrays[name]).any() or (name != "gps" and np.isnan(arrays[name]).any()):
            raise InputError(f"{path}: '{name}' is not finite; only gps may hold NaN")
    return _Drive(*(torch.tensor(np.ascontiguousarray(arrays[name], np.float64)) for name in _SHAPES))
