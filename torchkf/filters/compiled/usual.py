"""The usual pass: a real model of stored matrices, a finite prior and no other arguments, which needs no binding.

It goes straight to the launch that the general path ends in, with that path's tests of the values. Whatever is not
usual, bad input included, is left to that path.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchkf.filters.choice import outweighs_noise
from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.linear import PARTS, run_named
from torchkf.filters.compiled.repeats import NotTaken
from torchkf.filters.compiled.single.operands import as_matrix, as_tensor
from torchkf.filters.compiled.single.steps import is_usual, new_belief
from torchkf.filters.compiled.twins import linear_twin
from torchkf.filters.explain import announce
from torchkf.filters.finishing import own_last_step
from torchkf.filters.result import FilterResult
from torchkf.linalg.covariance import Dense
from torchkf.models.bound_noise import is_tall
from torchkf.models.checks import is_finite
from torchkf.models.gaussian import Gaussian, symmetrised
from torchkf.models.per_step import PerStep

if TYPE_CHECKING:
    from torchkf.filters.loop import Mode

_MATRICES = "transition", "observation", "process_noise", "observation_noise"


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
        n = prior.mean.shape[-1]
        eligibility.check_linear(form, y, n, woodbury=is_tall(y.shape[-1], n))
        F, H, Q, R = (inputs[name][..., 0, :, :] if name in varying else inputs[name] for name in _MATRICES)
        try:
            if outweighs_noise(prior.spread, Dense(R), H, F, lambda: Dense(Q)):
                return None
        except (ValueError, IndexError):  # the shapes do not fit together
            return None
        means, covs, total = run_named(inputs, varying, form=form, mode=mode, twin=partial(linear_twin, form, mode))
    except (NotTaken, eligibility.Declined):
        return None
    if not is_finite(total):
        return None
    announce("compiled", 0, f"a linear kernel takes the pass, in the {form} form on cpu")
    if means is None or covs is None:
        return total
    states = new_belief(means, covs, None)
    return FilterResult(states, total, own_last_step(states, {}))


def _inputs(model: Any, y: Tensor, prior: Gaussian) -> tuple[dict[str, Tensor], tuple[str, ...]]:
    """The operands by the kernels' names, and the names of those that have a time axis."""
    if y.ndim < 2:
        raise NotTaken
    inputs, varying, stored = {}, ["y"], model._buffers
    for name, axes in PARTS.items():
        part = stored[name] if name in stored else getattr(model, name)
        if type(part) is PerStep and not part.has_gaps:
            if part.values.ndim <= axes or part.values.shape[-1 - axes] == 1:  # to a kernel, one entry is for all steps
                raise NotTaken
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
