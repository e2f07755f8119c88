"""The usual pass: a real model of stored matrices, a finite prior and no other arguments, which needs no binding.

Without a gradient it is also set up only once for each kind of call. The values are looked at in every call, by the
general path's own tests. Whatever is not usual, bad input included, is left to that path.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchkf.filters.choice import outweighs_noise
from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.linear import laid_out, run_named
from torchkf.filters.compiled.operands import gap_batch
from torchkf.filters.compiled.repeats import Launch, NotTaken, Repeats, Results
from torchkf.filters.compiled.single.operands import as_matrix, as_tensor
from torchkf.filters.compiled.single.steps import is_usual, new_belief
from torchkf.filters.compiled.twins import linear_twin
from torchkf.filters.explain import announce
from torchkf.filters.result import FilterResult
from torchkf.models.bound_noise import is_tall
from torchkf.models.checks import is_finite
from torchkf.models.gaussian import Gaussian, symmetrised
from torchkf.models.per_step import PerStep

if TYPE_CHECKING:
    from torchkf.filters.loop import Mode

# Each part's own axes.
_PARTS = {"transition": 2, "observation": 2, "process_noise": 2, "observation_noise": 2}
_PARTS |= {"transition_offset": 1, "observation_offset": 1}
_AXES = _PARTS | {"prior_mean": 1, "prior_cov": 2, "y": 1}
# What tells whether a prior is wide.
_WIDTH = "prior_cov", "observation_noise", "observation", "transition"


def usual_pass(kf: Any, y: Any, prior: Gaussian, mode: Mode) -> FilterResult | Tensor | None:
    """The finished result, or for ``mode="likelihood"`` the log-likelihood; None if the call is not usual."""
    model = kf._modules["model"]
    if type(y) is not Tensor or not y.is_cpu or eligibility.is_on_gpu(y) or not is_usual(kf, model, prior):
        return None
    if not (kf.method.robust is prior.manifold is model.observation_manifold is model.control is None):
        return None
    form = kf.form or "standard"
    try:
        inputs, varying = _inputs(model, y, symmetrised(prior))
        if kf.validate and (model._parameters or model._modules):
            model.check_parameters()
        if eligibility.need_gradient(inputs.values()):
            results = _differentiable(form, mode, varying, inputs)
        else:
            results = launches.run((form, mode, varying, gap_batch(y), torch.get_num_threads()), inputs)
    except (NotTaken, eligibility.Declined):
        return None
    if results is None or not is_finite(results[0]):
        return None
    announce("compiled", 0, f"a linear kernel takes the pass, in the {form} form on cpu")
    if mode == "likelihood":
        return results[0]
    log_likelihood, means, covs, last_mean, last_cov = results
    return FilterResult(new_belief(means, covs, None), log_likelihood, new_belief(last_mean, last_cov, None))


def _inputs(model: Any, y: Tensor, prior: Gaussian) -> tuple[dict[str, Tensor], tuple[str, ...]]:
    """The operands by the kernels' names, and the names of those that have a time axis."""
    if y.ndim < 2:
        raise NotTaken
    inputs, varying, stored = {}, ["y"], model._buffers
    for name, axes in _PARTS.items():
        part = stored[name] if name in stored else getattr(model, name)
        if type(part) is PerStep and not part.has_gaps:
            inputs[name] = part.values
            varying.append(name)
        elif axes == 2:
            size = y.shape[-1] if name == "observation_noise" else prior.mean.shape[-1]
            inputs[name] = as_matrix(part, None, y, size, noise=name.endswith("noise"))
        elif part is not None:
            inputs[name] = as_tensor(part, None, 1)
    inputs |= {"y": y, "prior_mean": prior.mean, "prior_cov": prior.spread.matrix}
    if not eligibility.are_plain(inputs.values(), y.dtype):
        raise NotTaken
    return inputs, tuple(varying)


def _for_kernel(form: str, varying: Collection[str], given: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each with a time axis. To the kernels one entry stands for all steps, which a `PerStep` must not."""
    inputs, y, n = {}, given["y"], given["prior_mean"].shape[-1]
    for name, tensor in given.items():
        axis = -1 - _AXES[name]
        if tensor.ndim < _AXES[name] + (name in varying) or (name in varying and tensor.shape[axis] == 1):
            raise NotTaken
        inputs[name] = tensor if name in varying else tensor.unsqueeze(axis)
    eligibility.check_linear(form, y, n, woodbury=is_tall(y.shape[-1], n))
    return inputs


def _is_wide(varying: Collection[str], *tensors: Tensor) -> bool:
    """From those of `_WIDTH`, in shapes that fit together."""
    given = zip(_WIDTH, tensors, strict=True)
    cov, noise, design, move = (
        x.numpy(force=True)[..., 0, :, :] if name in varying else x.numpy(force=True) for name, x in given
    )
    return outweighs_noise(cov.diagonal(0, -2, -1), noise.diagonal(0, -2, -1), design, move) is not None


def _differentiable(form: str, mode: Mode, varying: Collection[str], given: dict[str, Tensor]) -> Results:
    inputs = _for_kernel(form, varying, given)
    laid = laid_out(inputs)
    if _is_wide(varying, *(given[name] for name in _WIDTH)):
        return None
    means, covs, total = run_named(inputs, *laid, form=form, mode=mode, twin=partial(linear_twin, form, mode))
    if means is None or covs is None:
        return [total]
    return [total, means, covs, means.select(-2, -1).clone(), covs.select(-3, -1).clone()]


def _prepare(
    form: str, mode: Mode, varying: Collection[str], gaps: object, threads: int, given: dict[str, Tensor]
) -> Launch:
    """The launch gives what `LinearJob.prepared` does. The gaps and the threads only tell launches apart."""
    by_columns = [k for k, tensor in enumerate(given.values()) if tensor.stride()[-1:] != (1,)]

    def by_rows(tensors: list[Tensor]) -> list[Tensor]:
        for k in by_columns:
            tensors[k] = tensors[k].contiguous()
        return tensors

    try:
        inputs = _for_kernel(form, varying, dict(zip(given, by_rows([*given.values()]), strict=True)))
        layout, has_gaps = laid_out(inputs)
    except eligibility.Declined:
        raise NotTaken from None

    from torchkf.filters.compiled.job import LinearJob  # brings in LLVM

    repeat, places = LinearJob(layout, inputs, form, gaps=has_gaps).prepared(mode), [*map([*given].index, _WIDTH)]
    if repeat is None:
        raise NotTaken
    return lambda tensors: None if _is_wide(varying, *[tensors[k] for k in places]) else repeat(by_rows(tensors))


launches = Repeats(_prepare)
