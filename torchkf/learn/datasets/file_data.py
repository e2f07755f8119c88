"""Training data from a user's ``.npz`` or CSV files."""

import glob
import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchkf._support.arrays import read_arrays
from torchkf._support.errors import InputError
from torchkf.learn.datasets.data import TensorData
from torchkf.learn.datasets.tables import ROLES, read_table
from torchkf.models import Gaussian, checks

_PRIOR = ("prior_mean", "prior_cov")
_SERIES = ("y", "x", "times", "controls")
_KNOWN = (*_SERIES, *_PRIOR, "groups", "lengths")
_TABLES = (".csv", ".tsv", ".txt")

Arrays = dict[str, np.ndarray]


class FileData(TensorData):
    """`TensorData` from ``.npz`` or CSV files, in double precision. Runs may differ in length.

    An ``.npz`` file has ``y``, as (N, T, m) or for one run (T, m), and may have ``x``, ``times``, ``controls``,
    ``groups``, each run's own ``lengths`` (N,), ``prior_mean`` (..., n) and ``prior_cov`` (..., n, n) or a number.

    A CSV file has a header and a row for each step; an empty cell is a missing value. By default ``y`` is the
    columns y or y1, y2, ...; ``x`` likewise; ``controls`` u or u1, u2, ...; ``times`` t or time; and a column run or
    sequence labels the runs of a file that has several. Other columns are not read.

    Args:
        path: A file, a folder, a pattern such as ``runs/*.csv``, or a list of those.
        columns: The columns of a table, or the arrays of an ``.npz`` file of one run, that make up ``y``, ``x``,
            ``controls``, ``times`` and ``run``, as in ``{"y": ["north", "east"], "times": "seconds"}``.
        prior_mean: The mean at each run's first step, in place of the file's.
        prior_cov: Its covariance, or a number, likewise.
        segments: Cut one long recording, ``y`` (T, m), into this many consecutive pieces. Each starts from the prior.
        validation: Share of the trajectories that is held out for validation.
        test: Share that is held out for the test.
        batch_size: Sequences in a training batch.
        seed: Fixes the split.

    Raises:
        InputError: A file cannot be read, the files disagree in what they hold, or there is no prior.
    """

    def __init__(
        self,
        path: str | list[str] | os.PathLike[str],
        *,
        columns: dict[str, str | list[str]] | None = None,
        prior_mean: list[float] | None = None,
        prior_cov: float | list[list[float]] | None = None,
        segments: int | None = None,
        validation: float = 0.15,
        test: float = 0.15,
        batch_size: int = 32,
        seed: int = 0,
    ) -> None:
        roles = {role: [names] if isinstance(names, str) else list(names) for role, names in (columns or {}).items()}
        if unknown := set(roles) - set(ROLES):
            raise InputError(f"columns has the key '{min(unknown)}'; expected {', '.join(ROLES)}")
        parts = [(file, part) for file in _files(path) for part in _read(file, roles)]
        given = {name: value for name, value in zip(_PRIOR, (prior_mean, prior_cov), strict=True) if value is not None}
        try:
            tensors = [_tensors(part | given) for _, part in parts]
            for (file, _), part in zip(parts, tensors, strict=True):
                if part.keys() != tensors[0].keys():
                    raise InputError(f"{file} holds {', '.join(part)}, and {parts[0][0]} {', '.join(tensors[0])}")
            fields = _one_file(tensors[0], segments) if len(parts) == 1 else _runs(tensors, segments)
            prior = Gaussian(fields.pop("prior_mean"), fields.pop("prior_cov"))
            super().__init__(prior=prior, validation=validation, test=test, batch_size=batch_size, seed=seed, **fields)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error


def _files(path: str | Sequence[str] | os.PathLike[str]) -> list[Path]:
    files = []
    for name in (os.path.expanduser(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)):
        if os.path.isdir(name):
            found = [file for file in Path(name).iterdir() if _suffix(file) in (".npz", ".csv", ".tsv")]
            found = [file for file in found if not file.name.startswith(".")]
        else:
            found = [Path(name)] if os.path.exists(name) else list(map(Path, glob.glob(name)))
        if not found:
            raise InputError(f"{name}: {'holds no .npz or .csv file' if os.path.isdir(name) else 'no such file'}")
        files += sorted(found)
    if not files:
        raise InputError("path names no file")
    return files


def _suffix(file: Path) -> str:
    return Path(file.name.lower().removesuffix(".gz")).suffix


def _read(file: Path, roles: Mapping[str, Sequence[str]]) -> list[Arrays]:
    if _suffix(file) in _TABLES and not zipfile.is_zipfile(file):
        return read_table(file, roles)
    arrays = read_arrays(file, "an .npz file of plain arrays")
    if not roles:
        return [arrays]
    chosen = {name: arrays[name] for name in _PRIOR if name in arrays}
    for role, names in roles.items():
        if role == "run" or not set(names) <= set(arrays):
            raise InputError(f"{file}: cannot make {role} of {', '.join(names)}; the file has {', '.join(arrays)}")
        try:
            chosen[role] = np.column_stack([arrays[name] for name in names])
        except ValueError as error:
            raise InputError(f"{file}: the arrays of {role} must each be (T,) or (T, k), with one T") from error
    return [chosen | ({"times": chosen["times"].squeeze()} if "times" in chosen else {})]


def _tensors(arrays: Mapping[str, Any]) -> dict[str, Any]:
    for name in ("y", *_PRIOR):
        if name not in arrays:
            advice = f"the file has {', '.join(arrays) or 'none'}" if name == "y" else f"give {name} as an argument"
            raise InputError(f"the array '{name}' is missing; {advice}")
    tensors: dict[str, Any] = {}
    for name, array in ((name, np.asarray(values)) for name, values in arrays.items()):
        if name not in _KNOWN:
            raise InputError(f"unknown array '{name}'; expected {', '.join(_KNOWN)}")
        if name in ("groups", "lengths"):
            tensors[name] = array  # labels of any kind, and whole numbers
        elif array.dtype.kind in "biufc":
            tensors[name] = torch.tensor(array.astype(np.complex128 if array.dtype.kind == "c" else np.float64))
        else:
            raise InputError(f"'{name}' has dtype {array.dtype}; expected numbers")
    return tensors


def _one_file(tensors: dict[str, Any], segments: int | None) -> dict[str, Any]:
    y = tensors["y"]
    if (y.ndim == 2) != (segments is not None):
        raise InputError(f"y has shape {tuple(y.shape)}; expected (N, T, m), several runs, or (T, m) with segments")
    if segments is not None:
        prior = {name: tensors.pop(name) for name in _PRIOR}
        return _cut(tensors, checks.check_count("segments", segments, 3)) | prior
    if (lengths := tensors.pop("lengths", None)) is None:
        return tensors
    steps = y.shape[-2] if y.ndim > 2 else 0
    if lengths.dtype.kind not in "iu" or lengths.shape != y.shape[:1] or not ((lengths > 0) & (lengths <= steps)).all():
        raise InputError(f"lengths must be {len(y)} whole numbers from 1 to {steps}")
    for name in _SERIES:
        axis = -1 if name == "times" else -2
        if name in tensors and tensors[name].ndim > -axis and len(tensors[name]) == len(y):
            rows = zip(tensors[name].movedim(axis, 1), lengths.tolist(), strict=True)
            tensors[name] = [row[:length].movedim(0, axis) for row, length in rows]
        elif name in tensors and tensors[name].ndim == -axis:
            tensors[name] = tensors[name][: lengths.max()]
    return tensors


def _runs(runs: list[dict[str, Any]], segments: int | None) -> dict[str, Any]:
    if segments is not None or any(run["y"].ndim != 2 or "lengths" in run for run in runs):
        raise InputError("of several files each must hold single runs, y (T, m), with no lengths and no segments")
    fields = {name: [run[name] for run in runs] for name in runs[0]}
    mean, cov = (fields.pop(name) for name in _PRIOR)
    if any(each.ndim != 1 or each.shape != mean[0].shape for each in mean) or len({each.shape for each in cov}) > 1:
        raise InputError("every run's prior_mean must be (n,), and their prior_cov of one shape")
    if all(torch.equal(each, cov[0]) for each in cov):
        return fields | {"prior_mean": torch.stack(mean), "prior_cov": cov[0]}
    matrices = [each if each.ndim else torch.diag(each.expand(len(mean[0]))) for each in cov]
    return fields | {"prior_mean": torch.stack(mean), "prior_cov": torch.stack(matrices)}


def _cut(tensors: dict[str, Any], segments: int) -> dict[str, Any]:
    steps = len(tensors["y"])
    if steps < 2 * segments:
        raise InputError(f"{steps} steps are too few for {segments} segments")
    for name, tensor in tensors.items():
        if name not in _SERIES or tensor.shape[:1] != (steps,):
            raise InputError(f"'{name}' cannot be cut into segments with the {steps} steps of y")
    return {name: each[: steps - steps % segments].unflatten(0, (segments, -1)) for name, each in tensors.items()}
