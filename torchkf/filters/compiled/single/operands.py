"""A model's parts as the plain tensors of one step."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchkf.filters.compiled.eligibility import why_no_machine_code
from torchkf.filters.compiled.repeats import NotTaken
from torchkf.linalg.basics import matvec
from torchkf.linalg.constants import kept
from torchkf.linalg.covariance import Covariance, Diagonal
from torchkf.models.noise import DiagonalNoise, FactorNoise
from torchkf.models.per_step import PerStep
from torchkf.models.processes import Process

LARGEST = 128
"""States, or observations. Beyond this torch's own overhead no longer matters."""
TENSORS = Tensor, nn.Parameter
_NUMBERS = frozenset([float, int, np.float64, np.float32])
_DTYPES = {torch.float64: np.float64, torch.float32: np.float32}
CPU = torch.device("cpu")


def as_tensor(part: Any, step: int | None, event_ndim: int) -> Tensor:
    if type(part) in TENSORS:
        return part
    if type(part) is np.ndarray and part.dtype in (np.float32, np.float64):
        return torch.from_numpy(part.copy())
    if type(part) is PerStep and type(step) is int and part.values.ndim > event_ndim:
        values = part.values
        if 0 <= step < values.shape[-1 - event_ndim]:
            return values.select(-1 - event_ndim, step)
    raise NotTaken


def as_data(y: Any, like: Tensor) -> Tensor:
    """One step's observation. Plain numbers take the precision of ``like``, and a lone one is a vector of one entry."""
    if type(y) in _NUMBERS:
        return _of_numbers([y], like)
    y = _of_numbers(y, like) if type(y) in (list, tuple) else as_tensor(y, None, 1)
    return y if y.ndim else y.unsqueeze(0)


def _of_numbers(values: Any, like: Tensor) -> Tensor:
    """From a list of numbers, or of equally long lists of them."""
    rows = values if values and type(values[0]) in (list, tuple) else [values]
    for row in rows:
        if type(row) not in (list, tuple) or len(row) != len(rows[0]) or not _NUMBERS.issuperset(map(type, row)):
            raise NotTaken
    try:
        return torch.from_numpy(np.array(values, _DTYPES[like.dtype]))
    except (KeyError, OverflowError):
        raise NotTaken from None


def as_matrix(part: Any, step: int | None, like: Tensor, size: int, *, noise: bool) -> Tensor:
    if type(part) is Tensor and part.ndim > 1:
        return part
    if size > LARGEST or not like.is_cpu:
        raise NotTaken
    if type(part) in (float, int):
        return kept(part, size, like.dtype, CPU, None)
    if noise and type(part) in (DiagonalNoise, FactorNoise):
        part = part.kind(as_tensor(part.values, step, part.kind.event_ndim))
    if noise and type(part) is Diagonal and part.values.ndim == 0:
        part = part.values
    if noise and isinstance(part, Covariance) and part.values.ndim >= part.event_ndim and part.size == size:
        return part.matrix
    part = _of_numbers(part, like) if type(part) in (list, tuple) else as_tensor(part, step, 2)
    if part.ndim == 1 or not part.is_cpu or not part.is_floating_point():
        raise NotTaken
    return part if part.ndim else part * kept(1, size, like.dtype, CPU, None)


def pushed(offset: Tensor | None, matrix: Tensor, control: Tensor) -> Tensor:
    fits = matrix.ndim == 2 and control.shape[-1:] == matrix.shape[-1:] and control.dtype == matrix.dtype
    if not fits or torch.is_autocast_enabled("cpu") or not (control.is_cpu and matrix.is_cpu):
        raise NotTaken
    push = matvec(matrix, control)
    if offset is not None and (offset.shape != push.shape[-1:] or offset.dtype != push.dtype):
        raise NotTaken
    return push if offset is None else push + offset


def of_process(process: Any, noise: Any, dt: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(dt, Tensor) and dt.is_cpu and dt.ndim == 0 and not dt.requires_grad and dt.is_floating_point():
        dt = dt.item()
    usual = isinstance(process, Process) and noise is None and isinstance(dt, int | float) and 0 <= dt < math.inf
    if not usual or not like.is_cpu or torch.is_autocast_enabled("cpu"):
        raise NotTaken
    if why_no_machine_code():
        raise NotTaken
    from torchkf.filters.compiled.single.processes import discretised  # brings in LLVM

    matrices = discretised(process, float(dt), like)
    if matrices is None:
        raise NotTaken
    return matrices
