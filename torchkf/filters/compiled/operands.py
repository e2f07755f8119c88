"""Takes from a bound model and its data what the kernels need."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchkf.filters.compiled import eligibility
from torchkf.linalg.basics import hermitian
from torchkf.linalg.constants import constant
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor
from torchkf.linalg.orthogonal import triangularise
from torchkf.models.bound_noise import BoundNoise


def square_factor(covariance: Covariance) -> Tensor:
    """A matrix counts by its symmetric part."""
    values = covariance.values
    fused = isinstance(covariance, Dense | Diagonal) and eligibility.is_on_gpu(values)
    if (
        fused
        and eligibility.are_plain([values], values.dtype, values.device)
        and not eligibility.need_gradient([values])
    ):
        from torchkf.filters.compiled.factors import factor_on_gpu  # brings in LLVM

        return factor_on_gpu(covariance.matrix)
    if isinstance(covariance, Dense):
        covariance = Dense(hermitian(values))
    scale = covariance.scale
    size, width = scale.shape[-2:]
    if width == size:
        return scale
    return triangularise(scale) if width > size else torch.nn.functional.pad(scale, (0, size - width))


def noise_factors(noise: BoundNoise, start: int, stop: int) -> Tensor:
    """A noise that is given as a factor is never squared."""
    if noise.number is not None:
        return constant(math.sqrt(noise.number), noise.like, noise.size).unsqueeze(0)
    given = noise.between(start, stop, as_given=True)
    # The kernels tell an exact observation by a zero on the diagonal of its noise's triangular factor.
    return triangularise(given.scale) if isinstance(given, Factor) and noise.states else square_factor(given)


def noise_matrices(noise: BoundNoise, start: int, stop: int) -> Tensor:
    """The linear kernels make them symmetric as they read them."""
    if noise.number is not None:
        return constant(noise.number, noise.like, noise.size).unsqueeze(0)
    return noise.between(start, stop, as_given=True).matrix


def gap_batch(data: Tensor) -> tuple[int, ...] | None:
    """The batch shape of data (..., T, m), with 1 where the sequences have the same gaps; None if it has no gaps."""
    y = data.numpy(force=True)
    # The minimum is the quickest single pass that notices a NaN.
    if not math.isnan(np.minimum.reduce(y, None)):
        return None
    gaps = np.isnan(y)
    for axis in range(y.ndim - 2):
        first = gaps.take([0], axis)
        if (gaps == first).all():
            gaps = first
    return gaps.shape[:-2]
