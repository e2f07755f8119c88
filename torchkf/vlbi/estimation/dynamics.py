"""The filter of Karbon et al. (2014), eqs. 1 to 5, on the core modules."""

import numpy as np
import torch
from torch import Tensor

from torchkf.filters import KalmanFilter
from torchkf.linalg import Diagonal
from torchkf.models import Gaussian, Noise, StateSpaceModel, Update
from torchkf.models.processes import Process
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.states import ParameterLayout


class Drift(Process):
    """Random walks that gain the variance ``rate`` (n,) a day, some of them pushed by others: F = I + dt ``drift``.

    States that are not ``lasting`` (n,) are drawn afresh at each step, with the variance ``rate``.
    A rate's own walk reaches its integral from the next scan on, which keeps Q diagonal.
    """

    def __init__(self, drift: Tensor, rate: Tensor, lasting: Tensor) -> None:
        super().__init__()
        self.drift, self.rate, self.lasting = map(torch.nn.Buffer, (drift, rate, lasting))

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        transition = dt[..., None, None] * self.drift
        transition.diagonal(dim1=-2, dim2=-1).add_(self.lasting)
        return transition, torch.diag_embed((dt[..., None] * self.lasting + (1 - self.lasting)) * self.rate)


class ScanObservation(torch.nn.Module):
    """The observation matrix (m, n) of the scan in hand, which `Dynamics.update` sets.

    Its height changes from scan to scan. `PerStep` would pad every scan to the largest, and needs them all beforehand.
    """

    affine = True
    H: Tensor

    def forward(self, state: Tensor) -> Tensor:
        return state @ self.H.mT

    def jacobian(self, state: Tensor) -> Tensor:
        return self.H


class ScanNoise(Noise):
    """The variances (m,) of the scan in hand."""

    variance: Tensor

    def forward(self) -> Diagonal:
        return Diagonal(self.variance)


class Dynamics:
    """The core filter's steps for one layout and one set of noise levels."""

    def __init__(self, layout: ParameterLayout, noise: NoiseLevels, device: torch.device) -> None:
        self.device = device
        drift = np.zeros((layout.size, layout.size))
        drift[layout.integrals, layout.rates] = 1
        lasting = ~np.isin(np.arange(layout.size), layout.passing)
        process = Drift(*map(self.tensor, (drift, noise.process_shares(layout).sum(axis=1), lasting)))
        self._observation, self._noise = ScanObservation(), ScanNoise()
        model = StateSpaceModel(process, self._observation, observation_noise=self._noise)
        self.filter = KalmanFilter(model, "standard", validate=False)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64).to(self.device)

    def prior(self, mean: np.ndarray, sigma: np.ndarray) -> Gaussian:
        return Gaussian.from_variance(self.tensor(mean), self.tensor(sigma**2))

    def predict(self, belief: Gaussian, days: float, shock: np.ndarray | None = None) -> Gaussian:
        """``shock`` (n,) is a variance for this step alone."""
        return self.filter.predict(belief, dt=days, extra_noise=self._extra(shock))

    def update(self, belief: Gaussian, y: Tensor, H: Tensor, variance: Tensor) -> Update:
        """Take in delays ``y`` (m,) with their partial derivatives (m, n) and variances (m,)."""
        self._observation.H, self._noise.variance = H, variance
        return self.filter.assimilate(belief, y)

    def _extra(self, shock: np.ndarray | None) -> Tensor | None:
        return None if shock is None else self.tensor(shock).diag()
