"""Time stamps and step lengths as a user gives them."""

import datetime
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.tracing import has_values
from torchkf.models import checks

_NOT_A_TIME = np.iinfo(np.int64).min


def ticks(name: str, value: Any, device: torch.device) -> tuple[Tensor, float]:
    """The numbers with all their digits, and how many of them make a unit of time. That of dates is the second."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise InputError(f"{name} has dtype {value.dtype}; expected real numbers")
        return (value if value.is_floating_point() else value.long()).to(device), 1.0
    if isinstance(value, float):
        return torch.full((), value, dtype=torch.float64, device=device), 1.0
    try:
        array, rate = _array(value), 1.0
        if array.dtype.kind in "mM":
            unit = np.datetime_data(array.dtype)[0]
            unit = unit if unit in ("ms", "us", "ns") else "s"
            array = array.astype(f"{array.dtype.kind}8[{unit}]").astype(np.int64)
            rate = np.timedelta64(1, "s") / np.timedelta64(1, unit)  # type: ignore[call-overload]
        if array.dtype.kind not in "iufO":
            raise TypeError(f"it has dtype {array.dtype}")
        dtype = np.int64 if array.dtype.kind in "iu" else np.float32 if array.dtype == np.float32 else np.float64
        # torch takes neither another byte order nor a reversed view
        return torch.tensor(array.astype(dtype, order="C"), device=device), float(rate)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers, in the model's unit of time, or dates ({error})") from error


def _array(value: Any) -> np.ndarray:
    periods = str(getattr(value, "dtype", "")).startswith("period")  # of pandas; each counts from its start
    array = np.asarray([each.start_time for each in value] if periods else value)
    if array.dtype.kind != "O" or not array.size or not isinstance(array.flat[0], datetime.date | datetime.timedelta):
        return array
    return np.array([_stamp(each) for each in array.flat]).reshape(array.shape)


def _stamp(value: Any) -> Any:
    if hasattr(value, "to_numpy"):  # pandas, which keeps nanoseconds
        return value.to_numpy()
    if isinstance(value, datetime.timedelta):
        return np.timedelta64(value)
    zoned = getattr(value, "tzinfo", None) is not None
    return np.datetime64(value.astimezone(datetime.UTC).replace(tzinfo=None) if zoned else value)


def in_units(name: str, values: Tensor, rate: float) -> Tensor:
    checks.check_finite(name, values)
    if not values.is_floating_point() and has_values(values) and (values == _NOT_A_TIME).any():
        raise InputError(f"{name} holds NaT; expected dates")
    values = values if values.is_floating_point() else values.double()
    return values if rate == 1 else values / rate


def step_lengths(name: str, dt: Tensor, like: Tensor) -> Tensor:
    if has_values(dt) and (dt < 0).any():
        raise InputError(f"{name} must not be negative: time has to run forwards")
    return dt.to(like.dtype.to_real())


def warn_if_rounded(times: Tensor, dt: Tensor) -> None:
    """Stamps far from zero may have lost the digits that tell the steps between them."""
    if not times.is_floating_point() or not has_values(times) or not dt.numel():
        return
    largest, (shortest, longest) = times.detach().abs().max().item(), (each.item() for each in dt.detach().aminmax())
    resolution = torch.finfo(times.dtype).eps * largest
    if largest > 1e4 and resolution > 0.05 * dt.detach().mean().item() and not 0 < shortest == longest:
        warnings.warn(
            f"times near {largest:.3g} in {times.dtype} are rounded to about {resolution:.2g}, which blurs the steps "
            "between them: subtract the first before rounding, or give float64, integers or datetime64",
            RuntimeWarning,
            stacklevel=2,
        )
