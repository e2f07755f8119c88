"""The slope and curvature of the likelihood by the logarithms of the noise levels.

`torchkf.learn.maximum_likelihood` would differentiate the filter's likelihood, with a run forwards and backwards for
each of its many steps. Here the slope comes from the pass that each round of editing makes anyway, and the curvature
lets one Newton step a round do, while the delays in use are still changing.
"""

import numpy as np

from torchkf.vlbi.estimation.disturbances import Disturbances
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.scan_filter import SessionModel


def noise_score(
    model: SessionModel, noise: NoiseLevels, weight: np.ndarray, smoothed: Disturbances
) -> tuple[np.ndarray, np.ndarray]:
    """The score (K,) by Koopman and Shephard (1992), and each noise's smoothed part of the delays Z (M, K).

    Z' C^-1 Z / 2 is the average information of Gilmour et al. (1995), which stands in for the Hessian.
    """
    data, layout, H, days = model.data, model.layout, model.H, model.days[:, None]
    spans = np.repeat(days, layout.size, axis=1)
    spans[:, layout.passing] = 1
    process, observation = noise.process_shares(layout), noise.observation_shares(data)
    error = weight * smoothed.residual
    score = (spans * (smoothed.shock_score**2 - smoothed.shock_information)).sum(axis=0) @ process
    score += (error**2 - weight * (1 - weight * smoothed.fit_variance)) @ observation

    walks = np.cumsum(days * smoothed.shock_score, axis=0)
    walks[:, layout.passing] = smoothed.shock_score[:, layout.passing]
    effects = H * walks[data.epoch]
    integrated = np.cumsum(days * np.roll(walks[:, layout.rates], 1, axis=0), axis=0)
    effects[:, layout.rates] = H[:, layout.integrals] * integrated[data.epoch]
    return score / 2, effects @ process + error[:, None] * observation
