"""What a filter run says of every shock that might have struck it (de Jong and Penzer 1998).

With C the covariance of all the delays y under the model, a suspected effect X b has the score X' C^-1 y and the
information X' C^-1 X. Both follow from the filter's gains at O(n^2) a delay, with no further run.
"""

from dataclasses import dataclass

import numpy as np

from torchkf.filters.sweep import Sweep
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.scan_filter import SessionModel


@dataclass(frozen=True)
class Disturbances:
    """Smoothed quantities of M observations, T epochs and n states."""

    residual: np.ndarray  # (M,) ps, also of the observations that were left out
    fit_variance: np.ndarray  # (M,) of the smoothed delay
    shock_score: np.ndarray  # (T, n) of a step in the state just before each epoch: de Jong's r
    shock_information: np.ndarray  # (T, n) the diagonal of his N


def disturbances(model: SessionModel, noise: NoiseLevels, run: Sweep) -> Disturbances:
    """The backward pass over ``run``, in the units of the layout."""
    residual, fit_variance, score, information = (part.cpu().numpy() for part in run.residuals()[:4])
    variance = noise.process_shares(model.layout).sum(axis=1)
    variance[: model.layout.lasting] = 1  # the core gives the passing states in units of their own sigma
    return Disturbances(residual, fit_variance, score / np.sqrt(variance), information / variance)


def information(model: SessionModel, run: Sweep, effects: np.ndarray) -> np.ndarray:
    """X' C^-1 X (p, p) for effects on the delays X (M, p), which are used up: each goes through the filter as data."""
    whitened = run.whiten(model.tensor(effects)).cpu().numpy()
    return whitened.T @ whitened
