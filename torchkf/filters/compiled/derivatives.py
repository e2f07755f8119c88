"""Connects the kernels' backward passes to autograd."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchkf.filters.compiled.eligibility import Declined, are_plain, need_gradient, torch_is_watching
from torchkf.linalg.basics import joint_shape

if TYPE_CHECKING:
    from torchkf.filters.compiled.job import Job

Outputs = tuple[Tensor | None, Tensor | None, Tensor]


class PassRequest(NamedTuple):
    """What to compute from the inputs called ``names``, and the same computation in plain torch."""

    job: Job
    names: tuple[str, ...]
    mode: str
    twin: Callable[[dict[str, Tensor]], Outputs]

    def outputs(self, arrays: dict[str, Tensor]) -> Outputs:
        kind = {"filter": "filtered", "smooth": "smoothed"}.get(self.mode)
        return arrays.get(f"{kind}_mean"), arrays.get(f"{kind}_cov"), arrays["log_likelihood"]

    def run(self, inputs: dict[str, Tensor]) -> Outputs:
        if need_gradient(inputs.values()):
            return Differentiable.apply(self, *inputs.values())
        return self.outputs(self.job.forward(self.mode, for_gradient=False))


class Differentiable(torch.autograd.Function):
    """First derivatives come from the kernels. The twin gives higher ones, and any that the kernels cannot."""

    @staticmethod
    def forward(ctx: Any, request: PassRequest, *inputs: Tensor) -> Outputs:
        arrays = request.job.forward(request.mode, for_gradient=True)
        means, covs, log_likelihood = request.outputs(arrays)
        del arrays["log_likelihood"]
        ctx.request, ctx.saved_names = request, tuple(arrays)
        ctx.save_for_backward(*inputs, *arrays.values())
        ctx.set_materialize_grads(False)
        return means, covs, log_likelihood

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        request, saved = ctx.request, ctx.saved_tensors
        inputs = dict(zip(request.names, saved, strict=False))
        wanted = [name for name, needed in zip(inputs, ctx.needs_input_grad[1:], strict=True) if needed]
        gradients, like = None, inputs["y"]
        if not torch.is_grad_enabled() and not torch_is_watching() and are_plain(incoming, like.dtype, like.device):
            moments = dict(zip(ctx.saved_names, saved[len(inputs) :], strict=True))
            with contextlib.suppress(Declined):
                gradients = _from_kernels(request, moments, incoming, wanted)
        if gradients is None:
            gradients = _from_twin(request, inputs, incoming, wanted)
        return None, *(gradients.get(name) for name in inputs)


def _from_kernels(
    request: PassRequest, moments: dict[str, Tensor], incoming: Sequence[Tensor | None], wanted: list[str]
) -> dict[str, Tensor] | None:
    kind = "smoothed" if request.mode == "smooth" else "filtered"
    d_means, d_covs, d_likelihood = incoming
    given = {
        f"d_{kind}_mean": d_means,
        f"d_{kind}_cov": d_covs,
        "d_log_likelihood": None if d_likelihood is None else d_likelihood[..., None, None],
    }
    return request.job.gradients(moments | {name: d for name, d in given.items() if d is not None}, wanted)


def _from_twin(
    request: PassRequest, inputs: dict[str, Tensor], incoming: Sequence[Tensor | None], wanted: list[str]
) -> dict[str, Tensor]:
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Aliases keep the gradients apart when one tensor is given for two parts, or one part is made from another.
        inputs = {name: tensor.view_as(tensor) for name, tensor in inputs.items()}
        pairs = [
            (_with_shape(output, d.shape), d)
            for output, d in zip(request.twin(inputs), incoming, strict=True)
            if output is not None and d is not None and output.requires_grad
        ]
    if not pairs:
        return {}
    outputs, weights = zip(*pairs, strict=True)
    sources = [inputs[name] for name in wanted]
    gradients = torch.autograd.grad(outputs, sources, weights, create_graph=create_graph, allow_unused=True)
    return dict(zip(wanted, gradients, strict=True))


def _with_shape(output: Tensor, shape: torch.Size) -> Tensor:
    """The twin may repeat a covariance that the kernel gave once, or the other way round."""
    output = output.expand(joint_shape(output.shape, shape))
    return output[tuple(slice(size) for size in shape)]
