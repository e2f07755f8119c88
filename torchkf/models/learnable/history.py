"""What a recurrent evolution model sees of the past, and the network that reads it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchkf.models.learnable.network import bounded, recur, zero_linear

# Weights of the newest innovation in its running means: a short memory and a long one.
_FORGETTING = (0.4, 0.08)


class Marginals(NamedTuple):
    """Means and variances (..., channels, order) of each channel's value and, for order 2, its rate."""

    mean: Tensor
    variance: Tensor


class StepCorrection(NamedTuple):
    """The change to one nominal step: z += coupling z + drift, and the noise's deviations times exp(log_scale)."""

    coupling: Tensor  # (..., channels, order, order)
    drift: Tensor  # (..., channels, order)
    log_scale: Tensor  # (..., channels, order)


class HistoryNetwork(nn.Module):
    """A gated recurrent unit, shared by all channels, that turns each update into a `StepCorrection`.

    Inputs and outputs are in units of the filter's own uncertainty, and every input is even in the state's
    sign. So the network need learn neither symmetry, and its drift cannot exceed a few standard deviations.
    """

    forgetting: Tensor

    def __init__(self, order: int, hidden: int, context: int) -> None:
        super().__init__()
        self.order = order
        self.register_buffer("forgetting", torch.tensor(_FORGETTING, dtype=torch.float64), persistent=False)
        signals = 1 + len(_FORGETTING) + order
        self.encode = nn.Linear(2 * signals + order + context, hidden)
        self.pool = nn.Linear(hidden, hidden, bias=False)
        self.cell = nn.GRUCell(hidden, hidden)
        self.head = zero_linear(2 * hidden, order * signals)
        with torch.no_grad():  # start the units with memories of 2 to 100 steps
            self.cell.bias_hh[hidden : 2 * hidden] = torch.linspace(0, 4.5, hidden)

    def start(self, like: Tensor) -> Tensor:
        """The recurrent state (..., channels, size) before any update, for means ``like`` (..., channels, order)."""
        return like.new_zeros(*like.shape[:-1], self.cell.hidden_size + len(_FORGETTING))

    def forward(
        self, state: Tensor, prior: Marginals, posterior: Marginals, context: Tensor, axes: tuple[int, ...]
    ) -> tuple[Tensor, StepCorrection]:
        """Take in one update. ``context`` is (..., channels, context); channels lie along ``axes`` of ``state``."""
        state = state.expand(*posterior.mean.shape[:-1], -1)
        hidden, trends = state.split([self.cell.hidden_size, len(_FORGETTING)], -1)
        gain = (1 - posterior.variance / prior.variance).clamp_min(0)
        # The update of a value over its expected size is that channel's standardised innovation.
        innovation = (posterior.mean - prior.mean)[..., :1] * (prior.variance * (gain + 1e-4))[..., :1].rsqrt()
        innovation = torch.asinh(innovation)
        forgetting = self.forgetting.to(state)
        trends = trends + forgetting * (innovation - trends)
        sigma = posterior.variance.sqrt()
        reach = (posterior.variance + posterior.mean.square()).rsqrt()
        scaled_trends = trends * forgetting.rsqrt()
        signals = torch.cat([innovation, scaled_trends, posterior.mean * reach], -1)
        features = [
            signals[..., : -self.order].square(),
            -(sigma * reach).log() / 2,
            signals[..., 1:] * innovation,
            signals[..., 2:3] * signals[..., -1:],
            (gain + 1e-3).log() / 2 + 1,
            context,
        ]
        encoded = silu(self.encode(torch.cat(features, -1).to(self.encode.weight.dtype)))
        mixed = encoded + self.pool(encoded.mean(axes, keepdim=True))
        hidden = recur(self.cell, mixed, hidden)
        out = self.head(torch.cat([hidden, encoded], -1)).to(state.dtype).unflatten(-1, (self.order, -1))
        # Without data nothing holds a learned feedback in check, so a gap is crossed by the classical transition.
        observed = gain[..., :1] / (gain[..., :1] + 1e-4)
        weights = torch.tanh(out[..., 1:] / 2) * (sigma * observed / 2)[..., None]
        correction = StepCorrection(
            coupling=weights[..., : self.order] * reach[..., None, :],
            drift=(weights[..., self.order :] * scaled_trends[..., None, :]).sum(-1),
            log_scale=bounded(out[..., 0]),
        )
        return torch.cat([hidden.to(state.dtype), trends], -1), correction
