"""Training data from a user's ``.npz`` file."""

import os
from typing import Any

import numpy as np
import torch

from torchkf._support.arrays import read_arrays
from torchkf._support.errors import InputError
from torchkf.learn.datasets.data import TensorData
from torchkf.models import Gaussian, checks

_REQUIRED = ("y", "prior_mean", "prior_cov")
_OPTIONAL = ("x", "times", "controls", "groups")


class FileData(TensorData):
    """`TensorData` from an ``.npz`` file, in double precision.

    The file has the arrays ``y`` (N, T, m), ``prior_mean`` (..., n) and ``prior_cov`` (..., n, n) or a number, and
    may have ``x``, ``times``, ``controls`` and ``groups``.

    Args:
        path: The file.
        segments: Cut one long recording, ``y`` (T, m), into this many consecutive pieces. Each starts from the prior.
        validation: Share of the trajectories that is held out for validation.
        test: Share that is held out for the test.
        batch_size: Sequences in a training batch.
        seed: Fixes the split.
    """

    def __init__(
        self,
        path: str,
        *,
        segments: int | None = None,
        validation: float = 0.15,
        test: float = 0.15,
        batch_size: int = 32,
        seed: int = 0,
    ) -> None:
        arrays = read_arrays(os.path.expanduser(path), "an .npz file of plain arrays")
        try:
            tensors = _tensors(arrays)
            prior = Gaussian(tensors.pop("prior_mean"), tensors.pop("prior_cov"))
            if (tensors["y"].ndim == 2) != (segments is not None):
                raise InputError(
                    f"y has shape {tuple(tensors['y'].shape)}; expected (N, T, m), or (T, m) with segments"
                )
            if segments is not None:
                tensors = _cut(tensors, checks.check_count("segments", segments, 3))
            super().__init__(prior=prior, validation=validation, test=test, batch_size=batch_size, seed=seed, **tensors)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error


def _tensors(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    for name in _REQUIRED:
        if name not in arrays:
            raise InputError(f"the array '{name}' is missing; the file has {', '.join(arrays) or 'none'}")
    tensors: dict[str, Any] = {}
    for name, array in arrays.items():
        if name not in _REQUIRED + _OPTIONAL:
            raise InputError(f"unknown array '{name}'; expected {', '.join(_REQUIRED + _OPTIONAL)}")
        if name == "groups":
            tensors[name] = array  # labels of any kind
        elif array.dtype.kind in "biufc":
            tensors[name] = torch.tensor(array.astype(np.complex128 if array.dtype.kind == "c" else np.float64))
        else:
            raise InputError(f"'{name}' has dtype {array.dtype}; expected numbers")
    return tensors


def _cut(tensors: dict[str, Any], segments: int) -> dict[str, Any]:
    steps = len(tensors["y"])
    if steps < 2 * segments:
        raise InputError(f"{steps} steps are too few for {segments} segments")
    for name, tensor in tensors.items():
        if name == "groups" or tensor.shape[:1] != (steps,):
            raise InputError(f"'{name}' cannot be cut into segments with the {steps} steps of y")
    return {name: each[: steps - steps % segments].unflatten(0, (segments, -1)) for name, each in tensors.items()}
