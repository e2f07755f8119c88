"""Takes from a bound model and its data what the kernels need."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchkf.filters.compiled import eligibility
from torchkf.linalg.basics import hermitian
from torchkf.linalg.covariance import Covariance, Dense, Factor
from torchkf.linalg.orthogonal import triangularise
from torchkf.models.bound_noise import BoundNoise


def square_factor(covariance: Covariance) -> Tensor:
    """A matrix counts by its symmetric part."""
    if isinstance(covariance, Dense):
        matrix = covariance.values
        fused = eligibility.is_on_gpu(matrix) and eligibility.are_plain([matrix], matrix.dtype, matrix.device)
        if fused and not eligibility.need_gradient([matrix]):
            from torchkf.filters.compiled.job import factor_on_gpu  # brings in LLVM

            return factor_on_gpu(matrix)
        covariance = Dense(hermitian(matrix))
    scale = covariance.scale
    size, width = scale.shape[-2:]
    if width == size:
        return scale
    return triangularise(scale) if width > size else torch.nn.functional.pad(scale, (0, size - width))


def noise_factors(noise: BoundNoise, start: int, stop: int) -> Tensor:
    """A noise that is given as a factor is never squared."""
    given = noise.between(start, stop, as_given=True)
    # The kernels tell an exact observation by a zero on the diagonal of its noise's triangular factor.
    return triangularise(given.scale) if isinstance(given, Factor) and noise.states else square_factor(given)


def noise_matrices(noise: BoundNoise, start: int, stop: int) -> Tensor:
    """The linear kernels make them symmetric as they read them."""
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
