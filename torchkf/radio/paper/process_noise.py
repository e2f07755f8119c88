"""The adaptive process noise of Tasse 2014, eqs. 29 and 30."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.covariance import Diagonal
from torchkf.models.noise import Noise
from torchkf.models.update import Update


class ResidualScaledNoise(Noise):
    """kappa times a random walk's noise, where kappa compares recent residuals with what the filter expected.

    Each step gives (|y - predicted|^2 - tr R) / tr(S W S^T), in units of the noise. ``belief.memory["kappa"]`` is
    their mean with weights exp(-age / timescale), and at least 1: noise alone can make the mean negative, and a
    filter that then sheds its process noise falls behind. It serves structured observations.

    Args:
        rate: (n,) variance a second.
        timescale: seconds; None keeps kappa at 1.
    """

    rate: Tensor

    def __init__(self, rate: Tensor, *, timescale: float | None) -> None:
        super().__init__()
        if timescale is not None and not 0 < timescale < math.inf:
            raise InputError(f"the adaptive noise needs a positive timescale in seconds, not {timescale}")
        self.register_buffer("rate", rate)
        self.timescale = timescale

    def forward(self, *, memory: Mapping[str, Tensor], dt: Tensor) -> Diagonal:
        return Diagonal(self.rate * dt * memory.get("kappa", dt.new_ones(()))[..., None])

    def remember(self, memory: Mapping[str, Tensor], update: Update, *, time: Tensor) -> dict[str, Tensor]:
        if self.timescale is None:
            return {}
        terms, source = update.information, update.source
        if terms is None or source is None:
            raise InputError("ResidualScaledNoise needs a structured observation; for others use AdaptiveNoise")
        spread = (terms.matrix * source.matrix).sum((-2, -1))
        seen = spread > 0
        ratio = (terms.misfit - terms.count) / spread.where(seen, 1)
        sums = torch.stack([ratio * seen, seen.to(ratio.dtype)], -1)
        if "kappa_sums" in memory:
            sums = sums + memory["kappa_sums"] * ((memory["kappa_time"] - time) / self.timescale).exp()
        total, weight = sums.unbind(-1)
        kappa = (total / weight).where(weight > 0, 1).clamp_min(1)
        return {"kappa": kappa, "kappa_sums": sums, "kappa_time": time}
