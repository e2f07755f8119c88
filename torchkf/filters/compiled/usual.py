"""The usual pass: a model of constant matrices, a finite prior and no gradient, set up once for each kind of call.

The values are looked at in every call, by the general path's own tests. Whatever is not usual, bad input included,
is left to that path.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchkf.filters.choice import outweighs_noise
from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.linear import laid_out
from torchkf.filters.compiled.operands import gap_batch
from torchkf.filters.compiled.repeats import Launch, NotTaken, Repeats, Results
from torchkf.filters.compiled.single.operands import as_matrix, as_tensor
from torchkf.filters.compiled.single.steps import is_usual, new_belief, observed, own_or_given
from torchkf.filters.explain import announce
from torchkf.filters.result import FilterResult
from torchkf.models.bound_noise import is_tall
from torchkf.models.checks import is_finite
from torchkf.models.gaussian import Gaussian
from torchkf.models.parts import OF_PREDICTION

if TYPE_CHECKING:
    from torchkf.filters.loop import Mode


def usual_pass(kf: Any, y: Any, prior: Gaussian, mode: Mode) -> FilterResult | Tensor | None:
    """The finished result, or for ``mode="likelihood"`` the log-likelihood; None if the call is not usual."""
    model = kf._modules["model"]
    if (
        type(y) is not Tensor
        or y.ndim < 2
        or not y.is_cpu
        or eligibility.is_on_gpu(y)
        or not is_usual(kf, model, prior)
    ):
        return None
    others = kf.method.robust, prior.manifold, model.observation_manifold, model.control
    if any(each is not None for each in others):
        return None
    try:
        inputs = _inputs(model, y, prior)
    except NotTaken:
        return None
    if eligibility.need_gradient(inputs.values()) or not eligibility.are_plain(inputs.values(), y.dtype):
        return None
    if kf.validate and (model._parameters or model._modules):
        model.check_parameters()
    form = kf.form or "standard"
    results = launches.run((form, mode, gap_batch(y), torch.get_num_threads()), inputs)
    if results is None or not is_finite(results[0]):
        return None
    announce("compiled", 0, f"a linear kernel takes the pass, in the {form} form on cpu")
    if mode == "likelihood":
        return results[0]
    log_likelihood, means, covs, last_mean, last_cov = results
    final = new_belief(last_mean, last_cov, None)
    return FilterResult(new_belief(means, covs, None), log_likelihood, final)


def _inputs(model: Any, y: Tensor, prior: Gaussian) -> dict[str, Tensor]:
    mean, (F, Q, offset) = prior.mean, own_or_given(model, {}, OF_PREDICTION)
    if callable(F) or callable(model.observation):
        raise NotTaken
    inputs = observed(model, prior, y, None, {})[1]
    inputs["transition"] = as_matrix(F, None, mean, mean.shape[-1], noise=False)
    inputs["process_noise"] = as_matrix(Q, None, mean, mean.shape[-1], noise=True)
    if offset is not None:
        inputs["transition_offset"] = as_tensor(offset, None, 1)
    return inputs


def _with_time_axis(name: str, tensor: Tensor) -> Tensor:
    axes = 1 if name.endswith(("_offset", "_mean")) else 2
    if tensor.ndim < axes:
        raise NotTaken
    return tensor if name == "y" else tensor.unsqueeze(-1 - axes)


def _prepare(form: str, mode: Mode, gaps: object, threads: int, given: dict[str, Tensor]) -> Launch:
    """The launch gives what `LinearJob.prepared` does. ``gaps`` and ``threads`` only tell launches apart."""
    by_columns = [k for k, tensor in enumerate(given.values()) if tensor.stride()[-1:] != (1,)]

    def by_rows(tensors: list[Tensor]) -> list[Tensor]:
        for k in by_columns:
            tensors[k] = tensors[k].contiguous()
        return tensors

    inputs = {name: _with_time_axis(name, x) for name, x in zip(given, by_rows([*given.values()]), strict=True)}
    y, n, names = inputs["y"], inputs["prior_mean"].shape[-1], list(given)
    try:
        eligibility.check_linear(form, y, n, woodbury=is_tall(y.shape[-1], n))
        layout, has_gaps = laid_out(inputs)
    except eligibility.Declined:
        raise NotTaken from None

    from torchkf.filters.compiled.job import LinearJob  # brings in LLVM

    repeat = LinearJob(layout, inputs, form, gaps=has_gaps).prepared(mode)
    if repeat is None:
        raise NotTaken
    P, R, H, F = map(names.index, ("prior_cov", "observation_noise", "observation", "transition"))

    def launch(tensors: list[Tensor]) -> Results:
        variance, noise = (tensors[k].numpy(force=True).diagonal(0, -2, -1) for k in (P, R))
        if outweighs_noise(variance, noise, tensors[H].numpy(force=True), tensors[F].numpy(force=True)) is not None:
            return None
        return repeat(by_rows(tensors))

    return launch


launches = Repeats(_prepare)
