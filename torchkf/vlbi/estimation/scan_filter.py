"""The filter of Karbon et al. (2014), eqs. 1 to 5, as a model for the core."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchkf.filters.sweep import StackedRows, Sweep
from torchkf.models import Gaussian, LocalTrend
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.model.reduction import Reduced


class SessionModel:
    """A whole session as a linear model. Its state is the layout's lasting part; the rest is noise."""

    def __init__(self, data: Reduced, layout: ParameterLayout, device: torch.device) -> None:
        self.data, self.layout, self.device = data, layout, device
        self.H = layout.design(data)
        self.days = np.diff(data.epochs.seconds, prepend=data.epochs.seconds[0]) / 86400

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64).to(self.device)

    def prior(self, mean: np.ndarray, sigma: np.ndarray) -> Gaussian:
        """From a mean and standard deviations in the layout (n,)."""
        lasting = self.layout.lasting
        return Gaussian.from_variance(self.tensor(mean[:lasting]), self.tensor(sigma[:lasting] ** 2))

    def parts(self, noise: NoiseLevels, y: np.ndarray, used: np.ndarray) -> tuple[LocalTrend, StackedRows]:
        """The process and the observations for the delays ``y`` (M,), of which those that are not ``used`` weigh 0."""
        layout, H = self.layout, self.tensor(self.H)
        variance, lasting = self.tensor(noise.process_shares(layout).sum(axis=1)), layout.lasting
        shared, weight = H[:, lasting:] * variance[lasting:].sqrt(), used / noise.observation_variance(self.data)
        counts = np.bincount(self.data.epoch).tolist()
        rows = StackedRows(self.tensor(y), H[:, :lasting], shared, self.tensor(weight), counts)
        return LocalTrend(variance[:lasting], layout.integrals.tolist(), layout.rates.tolist(), exact=False), rows

    def filter(
        self,
        noise: NoiseLevels,
        y: np.ndarray,
        used: np.ndarray,
        prior: Gaussian,
        shocks: Mapping[int, np.ndarray] | None = None,
        *,
        keep_cov: bool = False,
    ) -> Sweep:
        """One forward pass. ``shocks`` adds variances (n,) just before some epochs."""
        jumps = {epoch: self.tensor(shock[: self.layout.lasting]) for epoch, shock in (shocks or {}).items()}
        return Sweep(*self.parts(noise, y, used), prior, self.days.tolist(), jumps, keep_cov=keep_cov)
