"""The file of a saved belief: an uncompressed ``.npz`` archive of plain arrays."""

import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.arrays import read_arrays
from torchkf._support.errors import InputError
from torchkf._support.outputs import atomic_output
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Ensemble, Factor, InverseFactor, WeightedFactor
from torchkf.models import checks
from torchkf.models.manifold import Manifold

FORMAT, VERSION = "torchkf.Gaussian", 1

KINDS: dict[str, type[Covariance]] = {
    "dense": Dense,
    "diagonal": Diagonal,
    "factor": Factor,
    "ensemble": Ensemble,
    "ud": WeightedFactor,
    "information": InverseFactor,
}
_MEMORY = "memory/"
_MANIFOLD = ("angles", "quaternions")


class Fields(NamedTuple):
    mean: Tensor
    spread: Covariance
    flat: Tensor | None
    memory: Mapping[str, Tensor]
    manifold: Manifold | None = None


def name_of(kind: type[Covariance]) -> str:
    return next(name for name, known in KINDS.items() if known is kind)


def to_arrays(parts: Fields) -> dict[str, np.ndarray]:
    """The archive's members, which a larger file may also embed."""
    tensors = {"mean": parts.mean, **dict(zip(("spread", "weights"), parts.spread.tensors, strict=False))}
    tensors |= {} if parts.flat is None else {"flat": parts.flat}
    tensors |= {_MEMORY + key: value for key, value in parts.memory.items()}
    kind = name_of(type(parts.spread))
    header = {"format": np.array(FORMAT), "version": np.array(VERSION), "kind": np.array(kind)}
    if parts.spread.size != parts.mean.shape[-1]:
        header["dimension"] = np.array(parts.spread.size)
    if parts.manifold is not None and parts.manifold.built_in:  # any other is code, which the filter brings again
        header |= {name: np.array(getattr(parts.manifold, name), np.int64) for name in _MANIFOLD}
    return header | {key: tensor.numpy(force=True) for key, tensor in tensors.items()}


def from_arrays(arrays: Mapping[str, np.ndarray]) -> Fields:
    """The inverse of `to_arrays`, with every member checked."""
    if str(arrays.get("format")) != FORMAT:
        raise InputError("not a saved Gaussian")
    if str(arrays.get("version")) != str(VERSION):
        raise InputError(f"format version {arrays.get('version')}; this torchkf reads version {VERSION}")
    kind = KINDS.get(str(arrays.get("kind")))
    if kind is None:
        raise InputError(f"unknown kind of covariance '{arrays.get('kind')}'")
    mean = _member(arrays, "mean", None, "n")
    n = int(arrays.get("dimension", mean.shape[-1]))
    manifold = (
        Manifold(*(np.ravel(arrays.get(name, [])).tolist() for name in _MANIFOLD)) if _MANIFOLD[0] in arrays else None
    )
    columns: list[int | str] = [] if kind is Diagonal else ["k" if issubclass(kind, Factor) else n]
    tensors = [_member(arrays, "spread", mean, n, *columns)]
    if kind is WeightedFactor:
        tensors.append(_member(arrays, "weights", mean.real, *tensors[0].shape[:-1]))
    flat = _member(arrays, "flat", mean, n, "d") if "flat" in arrays else None
    spread = kind(*tensors)
    checks.joint_batch(
        {"mean": mean.shape[:-1], "spread": spread.batch_shape, "flat": () if flat is None else flat.shape[:-2]}
    )
    memory = {key.removeprefix(_MEMORY): torch.tensor(arrays[key]) for key in arrays if key.startswith(_MEMORY)}
    return Fields(mean, spread, flat, memory, manifold)


def _member(arrays: Mapping[str, np.ndarray], name: str, like: Tensor | None, *shape: int | str) -> Tensor:
    if name not in arrays:
        raise InputError(f"'{name}' is missing")
    tensor = checks.as_float_tensor(name, arrays[name])
    checks.check_shape(name, tensor, *shape)
    checks.check_finite(name, tensor)
    return tensor if like is None else checks.conform(name, tensor, like, "the mean")


def write(path: str | os.PathLike[str], parts: Fields, *, overwrite: bool) -> None:
    with atomic_output(path, overwrite=overwrite) as draft, draft.open("wb") as stream:
        np.savez(stream, allow_pickle=False, **to_arrays(parts))


def read(path: str | os.PathLike[str]) -> Fields:
    arrays = read_arrays(path, "a saved Gaussian")
    try:
        return from_arrays(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (TypeError, ValueError) as error:  # an array of a kind that torch cannot hold
        raise InputError(f"{path}: truncated, corrupt or not a saved Gaussian ({error})") from error
