"""Hands the ensemble filter's algebra to the kernels, where torch's overhead would outweigh it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.single.operands import TENSORS
from torchkf.filters.forms.form import Correction
from torchkf.filters.rows import Rows
from torchkf.linalg.basics import joint_shape, with_batch
from torchkf.linalg.covariance import Ensemble

LARGEST = 256
"""States, or members."""
MOST_OBSERVATIONS = 48


def applies(deviations: Tensor, *others: Tensor) -> bool:
    if eligibility.torch_is_watching() or max(deviations.shape[-2:]) > LARGEST:
        return False
    dtype, differentiating = deviations.dtype, torch.is_grad_enabled()
    for x in deviations, *others:
        if type(x) not in TENSORS or x.dtype != dtype or not x.is_cpu or (differentiating and x.requires_grad):
            return False
    return dtype in (torch.float32, torch.float64) and eligibility.why_no_machine_code() is None


def kicked(deviations: Tensor, scale: Tensor, normal: Tensor) -> Tensor:
    """The deviations (..., n, members), plus ``scale`` (..., n, k) times the draws (..., k, members), matched."""
    from torchkf.kernels.codegen.buffers import launch  # these bring in LLVM
    from torchkf.kernels.kalman.ensemble import kick

    batch, inputs = _packed(deviations=deviations, scale=scale, normal=normal)
    (n, members), result = deviations.shape[-2:], torch.empty_like(inputs["deviations"])
    sizes = {"batch": math.prod(batch), "states": n, "rank": scale.shape[-1], "members_each": members}
    launch(kick, sizes, result=result, **inputs)
    return result if result.dtype == deviations.dtype else result.to(deviations.dtype)


def transformed(deviations: Tensor, rows: Rows, noise: Tensor) -> Correction:
    from torchkf.kernels.codegen.buffers import launch
    from torchkf.kernels.kalman.ensemble import transform

    given = {"images": rows.jacobian, "noise": noise, "residual": rows.residual.unsqueeze(-1)}
    batch, inputs = _packed(deviations=deviations, **given)
    (n, members), result, dtype = deviations.shape[-2:], torch.empty_like(inputs["deviations"]), deviations.dtype
    shift, scores = result.new_empty((*batch, n)), result.new_empty((*batch, 2))
    sizes = {"batch": math.prod(batch), "states": n, "observations": rows.residual.shape[-1], "members_each": members}
    launch(transform, sizes, result=result, shift=shift, scores=scores, **inputs)
    if dtype != result.dtype:
        result, shift, scores = result.to(dtype), shift.to(dtype), scores.to(dtype)
    nis, log_det = scores.unbind(-1)
    return Correction(shift, Ensemble(result), nis, log_det + rows.log_det)


def _packed(**matrices: Tensor) -> tuple[tuple[int, ...], dict[str, Tensor]]:
    batch = joint_shape((), *(x.shape[:-2] for x in matrices.values() if x.ndim > 2))
    if batch:
        matrices = {name: with_batch(x, batch, 2) for name, x in matrices.items()}
    return batch, {name: (x if x.dtype == torch.float64 else x.double()).contiguous() for name, x in matrices.items()}
