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
from torchkf.linalg.tracing import has_values, on_host, readable

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_DTYPE_NAMES = "float32, float64, complex64 or complex128"

# Relative to sqrt(P_ii P_jj). Wide enough for finite differences on one entry, far below any real mistake.
_ASYMMETRY = 1e-3
# Up to this many numbers, NumPy looks through a tensor sooner than torch does.
_FEW = 1 << 14


def as_tensor(name: str, value: Any) -> Tensor:
    """Accept a tensor, an array, a pandas object, a number or nested lists. None and a masked entry are NaN.

    Integers, numbers and lists have no precision of their own: they are held in double, and marked `is_untyped`.
    """
    if isinstance(value, Tensor):
        return (
            as_float_tensor(name, value) if value.is_floating_point() or value.is_complex() else untyped(value.double())
        )
    if _is_missing(value):
        value = math.nan
    if hasattr(value, "to_numpy"):
        value = _from_pandas(name, value)
    if isinstance(value, np.ndarray) and value.dtype.kind not in "biuO":
        return as_float_tensor(name, value)
    if not isinstance(value, np.ndarray | np.bool_ | numbers.Number | list | tuple | range):
        raise InputError(f"{name} must be a tensor, an array or numbers, not {type(value).__name__}")
    try:
        if isinstance(value, list | tuple) and holds(value, Tensor):
            return _stacked([as_tensor(name, each) for each in value])
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.array(value)
        if array.dtype.kind not in "biufcO":
            raise TypeError(f"it has dtype {array.dtype}")
        if array.dtype.kind == "O":
            array = np.reshape([math.nan if _is_missing(each) else each for each in array.flat], array.shape)
        return untyped(torch.from_numpy(array.astype(complex if array.dtype.kind == "c" else float)))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be numbers in rows of equal length ({error})") from error


def _is_missing(value: object) -> bool:
    """Whether it is pandas's own mark, without importing pandas."""
    return type(value).__name__ == "NAType"


def holds(nested: Sequence[Any], kind: Any) -> bool:
    return any(holds(each, kind) if isinstance(each, list | tuple) else isinstance(each, kind) for each in nested)


def _stacked(tensors: list[Tensor]) -> Tensor:
    typed = [tensor for tensor in tensors if not is_untyped(tensor)]
    if not typed:
        return untyped(torch.stack(tensors))
    return torch.stack([conform("an entry", tensor, typed[0], "the others") for tensor in tensors])


def _from_pandas(name: str, table: Any) -> np.ndarray:
    array = np.asarray(table.to_numpy())
    if array.dtype.kind != "O":
        return array
    try:  # columns of several dtypes, or of one that has its own mark for a missing value
        return np.where(np.asarray(table.isna()), np.nan, array).astype(float)
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"{name} must hold only numbers ({error})") from error


def untyped(tensor: Tensor) -> Tensor:
    tensor.torchkf_untyped = True  # type: ignore[attr-defined]
    return tensor


def is_untyped(tensor: Tensor) -> bool:
    """Whether it takes the precision and the device of whatever it meets."""
    return getattr(tensor, "torchkf_untyped", False)


def as_float_tensor(name: str, value: object) -> Tensor:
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


def as_part(name: str, value: Any) -> Any:
    """A part of a model: data become a tensor and a lone number a Python one; anything else stays as it is."""
    if not isinstance(value, Tensor) and isinstance(value, (np.floating, np.integer)):
        return value.item()
    if not (isinstance(value, (Tensor, np.ndarray, list, tuple)) or hasattr(value, "to_numpy")):
        return value
    tensor = as_tensor(name, value)
    if name == "observation" and tensor.ndim == 1 and not tensor.requires_grad:  # one row
        return untyped(tensor.unsqueeze(0)) if is_untyped(tensor) else tensor.unsqueeze(0)
    return tensor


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
    if tensor.ndim > 0 and is_untyped(tensor):
        return tensor.to(like.device, like.dtype)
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
    if on_host(variance) and not variance.is_complex() and not np.count_nonzero(readable(variance) < 0):
        return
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
    if torch.equal(matrix, matrix.mH) and not torch.linalg.cholesky_ex(matrix).info.any():
        return None
    if is_diagonal(matrix) and not matrix.is_complex() and (diagonal(matrix) >= 0).all():
        return None
    if is_asymmetric(matrix):
        raise InputError(f"{name} is not symmetric; a covariance must equal its conjugate transpose")
    if is_indefinite(matrix).any():
        lowest = torch.linalg.eigvalsh(hermitian(matrix)).min().item()
        raise InputError(f"{name} is not positive semi-definite: it has the eigenvalue {lowest:.3g}")
    return None


def _correlation(matrix: Tensor, variance: Tensor) -> Tensor:
    # A variance that is zero up to round-off has no scale of its own, so it borrows a small one.
    limits = torch.finfo(matrix.dtype)
    floor = (limits.eps**0.5 * variance.abs().amax(-1, keepdim=True)).clamp_min(limits.tiny**0.5)
    deviation = torch.maximum(variance, floor).sqrt()
    return matrix / deviation.unsqueeze(-1) / deviation.unsqueeze(-2)


def is_asymmetric(matrix: Tensor) -> Tensor:
    """Whether any of the matrices differs from its conjugate transpose by more than round-off could."""
    correlation = _correlation(matrix.detach(), diagonal(matrix.detach()))
    return (correlation - correlation.mH).abs().max() > _ASYMMETRY


def is_indefinite(matrix: Tensor, variance: Tensor | None = None) -> Tensor:
    """Which matrices (...) have a negative direction beyond the round-off of ``variance``, by default their own."""
    matrix = matrix.detach()
    correlation = hermitian(_correlation(matrix, diagonal(matrix) if variance is None else variance.detach()))
    tolerance = torch.finfo(matrix.dtype).eps ** 0.5
    return torch.linalg.cholesky_ex(correlation + tolerance * identity(matrix.shape[-1], matrix)).info != 0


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
