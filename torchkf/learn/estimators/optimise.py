"""Quasi-Newton minimisation of a deterministic loss."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchkf._support.errors import NumericalError


def minimise(
    loss: Callable[[], Tensor],
    parameters: Sequence[Tensor],
    *,
    iterations: int,
    tolerance: float,
    progress: float = 0.0,
) -> tuple[int, float]:
    """Run L-BFGS on ``parameters`` in place; return the iterations taken and the largest entry of the last gradient.

    It stops once that entry is under ``tolerance``, or a step or its gain is under ``progress``.
    A trial point at which the loss breaks down counts as a very bad one, so the line search steps back from it.
    """
    with torch.enable_grad():
        start, gradients = _evaluate(loss, parameters)
    optimiser = torch.optim.LBFGS(
        parameters,
        max_iter=iterations,
        max_eval=3 * iterations + 25,
        history_size=50,
        tolerance_grad=tolerance,
        tolerance_change=progress,
        line_search_fn="strong_wolfe",
    )

    def closure() -> Tensor:
        try:
            value, gradients = _evaluate(loss, parameters)
        except (NumericalError, torch.linalg.LinAlgError):
            value, gradients = start + start.abs() + 1, [torch.zeros_like(p) for p in parameters]
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        return value

    optimiser.step(closure)
    optimiser.zero_grad()
    with torch.enable_grad():
        _, gradients = _evaluate(loss, parameters)
    return optimiser.state[parameters[0]]["n_iter"], max(float(g.abs().max()) for g in gradients if g.numel())


def _evaluate(loss: Callable[[], Tensor], parameters: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    value = loss()
    gradients = [g.resolve_conj().contiguous() for g in torch.autograd.grad(value, parameters, materialize_grads=True)]
    if not (value.isfinite() and all(g.isfinite().all() for g in gradients)):
        raise NumericalError("the loss or its gradient is not finite; start from other values")
    return value.detach(), gradients
