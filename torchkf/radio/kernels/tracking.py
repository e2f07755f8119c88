"""The tracker's update, straight from a step's sums. The twin is the solver's `condition`."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.codegen.space import Space
from torchkf.kernels.kalman.large import absorb_leading
from torchkf.radio.kernels.trend import of_step, read_step


def absorbed_sums(
    mean: Tensor, cov: Tensor, gram: Tensor, factor: float, at: Tensor, *, free: int, moved: int
) -> tuple[Tensor, Tensor]:
    """The mean (n,) and covariance, given ``factor`` times the sums ``gram`` (n + 1, n + 1) at the state ``at``.

    The information is taken to bear on the first ``free`` elements alone, the others being known exactly. Only the
    first ``moved`` are updated, and the rest must be independent of them.
    """
    new_mean, new_cov = torch.from_numpy(mean.numpy().copy()), np.zeros(cov.shape)
    new_cov[moved:, moved:] = cov.numpy()[moved:, moved:]
    inputs = {"mean": new_mean, "cov": cov.contiguous(), "gram": gram.contiguous(), "at": at.contiguous()}
    found, sizes = torch.from_numpy(new_cov), {"size": len(new_cov), "states": moved, "values": free}
    launch(_absorption, sizes, factor=torch.from_numpy(np.array([factor])), found=found, **inputs)
    return new_mean, found


def _absorption(space: Space) -> None:
    size, n, k, factor = space.size("size"), space.size("states"), space.size("values"), Buffer(space, "factor")[0]
    mean, cov = read_step(space.matrix(1, n), "mean", 0), read_step(space.matrix(n, n), "cov", 0, size)
    J, at = read_step(space.matrix(k, k), "gram", 0, size + 1), read_step(space.matrix(1, k), "at", 0)
    b, row = read_step(space.matrix(1, k), "gram", size, size + 1), space.matrix(1, k)
    for known in space.code.loop(k, size):
        move = Buffer(space, "at")[known] - Buffer(space, "mean")[known]
        b.apply(lambda own, slope, move: own + slope * move, b, read_step(row, "gram", known, size + 1), move)
    for terms in J, b:
        terms.apply(lambda entry: entry * factor, terms)
    absorb_leading(mean, cov, J, b, at)
    Buffer(space, "mean").write(mean)
    cov.write(of_step(cov, "found", 0, size))
