"""Falling back from a learned evolution to the classical one, wherever the data favour that."""

import torch
from torch import Tensor
from torch.nn.functional import conv1d

_MEMORY_STEPS = 40  # the evidence of a step fades by 1/e over this many steps, forwards and backwards
_CLEAR_LEAD = 4.0  # nats: a lead of this much gives odds of e to 1


def learned_share(learned: Tensor, classical: Tensor) -> Tensor:
    """How far to trust the learned evolution at each step, from 0 to 1.

    Args:
        learned: The log-likelihood (..., T) of each step's data, given the earlier ones, under the learned evolution.
        classical: The same under the classical dynamics.

    Returns:
        (..., T): the logistic function of the learned evolution's lead, summed over the neighbouring steps.
        It is zero at and around a step where the learned likelihood is not finite.
    """
    lead = (learned - classical).detach()
    lead = torch.where(learned.isfinite(), lead.nan_to_num(0.0, 1e12, -1e12), -1e12)
    reach = 5 * _MEMORY_STEPS
    fading = torch.exp(-torch.arange(-reach, reach + 1, device=lead.device, dtype=lead.dtype).abs() / _MEMORY_STEPS)
    nearby = conv1d(lead.reshape(-1, 1, lead.shape[-1]), fading[None, None], padding=reach)
    return torch.sigmoid(nearby.view(lead.shape) / _CLEAR_LEAD)


def blend(share: Tensor, learned: tuple[Tensor, Tensor], classical: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    """The mean and covariance of a mixture in which the learned estimate has the weight ``share`` (..., T).

    Each estimate is a mean (..., T, n) with either a covariance (..., T, n, n) or variances (..., T, n). An estimate
    with no share has no effect, even if it is not finite.
    """
    (mean, spread), weight = classical, share[..., None]
    shift = torch.where(weight > 0, learned[0] - mean, 0)
    mean, scatter = mean + weight * shift, shift.square()
    if spread.ndim > shift.ndim:
        weight, scatter = weight[..., None], shift[..., :, None] * shift[..., None, :]
    return mean, spread + weight * torch.where(weight > 0, learned[1] - spread, 0) + weight * (1 - weight) * scatter
