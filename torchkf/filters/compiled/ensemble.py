"""Hands the ensemble filter's algebra to the kernels, where torch's overhead would outweigh it.

Each function gives None for tensors that no kernel takes, or that need a gradient.
"""

from __future__ import annotations

import math
from itertools import starmap

import torch
from torch import Tensor

from torchkf.filters.compiled.eligibility import torch_is_watching
from torchkf.filters.compiled.repeats import Launch, NotTaken, Repeats, Results, guards
from torchkf.filters.forms.form import Correction
from torchkf.filters.rows import Rows
from torchkf.linalg.basics import joint_shape
from torchkf.linalg.covariance import Ensemble

LARGEST = 256
"""States, or members."""
MOST_OBSERVATIONS = 48

# The axes of each kernel's inputs and results. The dots are the batch.
_AXES = {
    "members_of": ({"mean": ".n", "deviations": ".nk"}, {"points": "k.n"}),
    "moments_of": ({"points": "k.n"}, {"mean": ".n", "deviations": ".nk"}),
    "kick": ({"deviations": ".nk", "scale": ".nr", "normal": ".rk"}, {"result": ".nk"}),
    "transform": (
        {"deviations": ".nk", "images": ".mk", "noise": ".mm", "residual": ".m"},
        {"shift": ".n", "result": ".nk", "nis": ".", "log_det": "."},
    ),
}
_SIZES = {"n": "states", "m": "observations", "k": "members_each", "r": "rank"}
_empty, _address = guards._empty_strided_cpu, Tensor.data_ptr


def members_of(mean: Tensor, deviations: Tensor) -> Results:
    """The members (members, ..., n)."""
    return _run("members_of", mean=mean, deviations=deviations)


def moments_of(members: Tensor) -> Results:
    """The mean (..., n) and the deviations (..., n, members)."""
    return _run("moments_of", points=members)


def kicked(deviations: Tensor, scale: Tensor, normal: Tensor) -> Results:
    """The deviations (..., n, members), plus ``scale`` (..., n, k) times the draws (..., k, members), matched."""
    return _run("kick", deviations=deviations, scale=scale, normal=normal)


def transformed(deviations: Tensor, rows: Rows, noise: Tensor) -> Correction | None:
    results = _run("transform", deviations=deviations, images=rows.jacobian, noise=noise, residual=rows.residual)
    if results is None:
        return None
    shift, result, nis, log_det = results
    weighted = isinstance(rows.log_det, Tensor) or rows.log_det
    return Correction(shift, Ensemble(result), nis, log_det + rows.log_det if weighted else log_det)


def _run(kernel: str, **inputs: Tensor) -> Results:
    return None if torch_is_watching() else launches.run((kernel,), inputs)


def _prepare(kernel: str, inputs: dict[str, Tensor]) -> Launch:
    """The kernels take contiguous tensors of the whole batch, in double precision."""
    from torchkf.kernels.codegen.buffers import prepared  # these bring in LLVM
    from torchkf.kernels.kalman import ensemble

    (given, made), batches = _AXES[kernel], []
    sizes: dict[str, int] = {}
    for name, tensor in inputs.items():
        before, after = given[name].split(".")
        end = tensor.ndim - len(after)
        sizes |= zip(before + after, tensor.shape[: len(before)] + tensor.shape[end:], strict=True)
        batches.append(tensor.shape[len(before) : end])
    batch, dtype = joint_shape(*batches), tensor.dtype
    if max(sizes.values()) > LARGEST:
        raise NotTaken

    def shape(axes: str) -> tuple[int, ...]:
        return tuple(size for axis in axes for size in (batch if axis == "." else [sizes[axis]]))

    wanted = [(place, x, shape(given[name])) for place, (name, x) in enumerate(inputs.items())]
    copied = [(k, full) for k, x, full in wanted if x.shape != full or not x.is_contiguous() or dtype != torch.float64]
    blanks = [torch.empty(shape(axes), device="meta") for axes in made.values()]
    outputs = [(tuple(x.shape), x.stride(), torch.float64) for x in blanks]
    told = (("batch", math.prod(batch)), *((_SIZES[axis], size) for axis, size in sizes.items()))
    call, _ = prepared(getattr(ensemble, kernel), told, (*inputs, *made))

    def run(tensors: list[Tensor]) -> list[Tensor]:
        for place, full in copied:
            tensors[place] = tensors[place].double().expand(full).contiguous()
        results = [*starmap(_empty, outputs)]
        call(map(_address, tensors + results))
        return results if dtype is torch.float64 else [x.to(dtype) for x in results]

    return run


launches = Repeats(_prepare)
