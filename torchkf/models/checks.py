"""Checks of arguments. Values are read only where they can be, and never inside a time step."""

import cmath
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import diagonal, hermitian, identity, joint_shape
from torchkf.linalg.tracing import has_values

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_DTYPE_NAMES = "float32, float64, complex64 or complex128"

# Relative to sqrt(P_ii P_jj). Wide enough for finite differences on one entry, far below any real mistake.
_ASYMMETRY = 1e-3
# Up to this many numbers, NumPy looks through a tensor sooner than torch does.
_FEW = 1 << 14


def as_tensor(name: str, value: object) -> Tensor:
    """Accept a tensor or a NumPy array, real or complex, in single or double precision. A masked entry is NaN."""
    if isinstance(value, np.ndarray):
        if value.dtype.char not in "fdFD":
            raise InputError(f"{name} has dtype {value.dtype}; expected {_DTYPE_NAMES}")
        plain = value if type(value) is np.ndarray else np.ma.filled(value, np.nan)
        value = torch.from_numpy(np.array(plain, value.dtype.newbyteorder("=")))
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a tensor, not {type(value).__name__}")
    if value.dtype not in _DTYPES:
        raise InputError(f"{name} has dtype {value.dtype}; expected {_DTYPE_NAMES}")
    return value


def as_part(name: str, value: object) -> object:
    """A part of a model: an array becomes a tensor, and anything else stays as it is."""
    return as_tensor(name, value) if isinstance(value, Tensor | np.ndarray) else value


def check_shape(name: str, tensor: Tensor, *trailing: int | str, why: str = "") -> None:
    """The last dimensions must be ``trailing``, where a letter stands for any size."""
    if tensor.shape[-len(trailing) :] == trailing:
        return
    actual = tensor.shape[tensor.ndim - len(trailing) :]
    if tensor.ndim < len(trailing) or any(
        not isinstance(size, str) and size != found for size, found in zip(trailing, actual, strict=True)
    ):
        expected = ", ".join(["...", *map(str, trailing)])
        raise InputError(f"{name} has shape {tuple(tensor.shape)}; expected ({expected}){why}")


def conform(name: str, tensor: Tensor, like: Tensor, owner: str) -> Tensor:
    """Return ``tensor`` in the dtype of ``like``. Only real to complex is implied; a lone number follows freely."""
    if tensor.dtype == like.dtype and tensor.device == like.device:
        return tensor
    if tensor.is_complex() and not like.is_complex():
        raise InputError(f"{name} has dtype {tensor.dtype}; expected {like.dtype}, as {owner} is real")
    if tensor.ndim > 0 and tensor.real.dtype != like.real.dtype:
        raise InputError(f"{name} has dtype {tensor.dtype}; expected {like.dtype}, the precision of {owner}")
    if tensor.ndim > 0 and tensor.device != like.device:
        raise InputError(f"{name} is on device {tensor.device}; expected {like.device}, the device of {owner}")
    return tensor.to(like.dtype) if tensor.device == like.device else like.new_ones(()) * tensor.to(like.dtype)


def joint_batch(batches: Mapping[str, Sequence[int]]) -> tuple[int, ...]:
    """Broadcast the batch shapes of named arguments."""
    try:
        return joint_shape((), *batches.values())
    except ValueError as error:
        listing = ", ".join(f"{name} {tuple(shape)}" for name, shape in batches.items() if shape)
        raise InputError(
            f"batch shapes do not broadcast: {listing}; a part that varies in time must be wrapped in PerStep"
        ) from error


def is_finite(tensor: Tensor) -> bool:
    """One pass in the usual case: a sum is finite only if its terms are."""
    if tensor.is_cpu and tensor.dtype in _DTYPES and tensor.layout == torch.strided and tensor.numel() <= _FEW:
        return np.count_nonzero(np.isfinite(tensor.numpy(force=True))) == tensor.numel()
    return cmath.isfinite(tensor.detach().sum().item()) or bool(tensor.isfinite().all())


def check_finite(name: str, tensor: Tensor) -> None:
    if has_values(tensor) and not is_finite(tensor):
        raise InputError(f"{name} holds NaN or infinity; expected finite values")


def check_variance(name: str, variance: Tensor) -> None:
    check_finite(name, variance)
    if has_values(variance) and ((variance.real < 0).any() or (variance != variance.real).any()):
        raise InputError(f"{name} holds a negative or complex variance; a covariance must be positive semi-definite")


def check_non_negative(name: str, tensor: Tensor) -> None:
    check_finite(name, tensor)
    if tensor.is_complex() or (has_values(tensor) and (tensor < 0).any()):
        raise InputError(f"{name} must be real and not negative")


def is_diagonal(matrix: Tensor) -> bool:
    return bool(matrix.count_nonzero() == matrix.diagonal(dim1=-2, dim2=-1).count_nonzero())


def check_covariance(name: str, matrix: Tensor) -> None:
    """Finite, Hermitian and positive semi-definite up to round-off, whatever the units of each entry."""
    if matrix.ndim == 0:
        return check_variance(name, matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise InputError(f"{name} has shape {tuple(matrix.shape)}; expected square matrices (..., n, n)")
    if not has_values(matrix) or matrix.numel() == 0:
        return None
    matrix = matrix.detach()
    check_finite(name, matrix)
    if is_diagonal(matrix) and not matrix.is_complex() and (diagonal(matrix) >= 0).all():
        return None
    tolerance = torch.finfo(matrix.dtype).eps ** 0.5
    variance = diagonal(matrix)
    # A variance that is zero up to round-off has no scale of its own, so it borrows a small one.
    floor = (tolerance * variance.abs().amax(-1, keepdim=True)).clamp_min(torch.finfo(matrix.dtype).tiny ** 0.5)
    deviation = torch.maximum(variance, floor).sqrt()
    correlation = matrix / deviation.unsqueeze(-1) / deviation.unsqueeze(-2)
    if (correlation - correlation.mH).abs().max() > _ASYMMETRY:
        raise InputError(f"{name} is not symmetric; a covariance must equal its conjugate transpose")
    if torch.linalg.cholesky_ex(hermitian(correlation) + tolerance * identity(matrix.shape[-1], matrix)).info.any():
        lowest = torch.linalg.eigvalsh(hermitian(matrix)).min().item()
        raise InputError(f"{name} is not positive semi-definite: it has the eigenvalue {lowest:.3g}")
    return None


def check_count(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)


def check_positive(name: str, value: float) -> float:
    if not (isinstance(value, numbers.Real | Tensor) and 0 < value < float("inf")):
        raise InputError(f"{name} must be positive and finite, not {value!r}")
    return float(value)


def check_indices(name: str, indices: Any, size: int | None = None) -> tuple[int, ...]:
    """Whole numbers from 0 up to ``size``, from a list, an array or a tensor."""
    listed = indices.tolist() if hasattr(indices, "tolist") else indices
    listed = list(listed) if isinstance(listed, Iterable) else [listed]
    for index in listed:
        if isinstance(index, bool) or not isinstance(index, int | np.integer) or not 0 <= index < (size or math.inf):
            limit = "" if size is None else f" to {size - 1}"
            raise InputError(f"{name} must be indices from 0{limit}, not {index!r}")
    return tuple(map(int, listed))
