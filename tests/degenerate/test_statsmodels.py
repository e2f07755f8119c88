"""Each family of model that statsmodels builds, smoothed beside its own smoother."""

import warnings

import numpy as np
import pytest
import torch

from torchkf import Gaussian, KalmanFilter, PerStep, StateSpaceModel

tsa = pytest.importorskip("statsmodels.tsa.api")

RNG = np.random.default_rng(0)
DATA, REGRESSORS = RNG.normal(size=(48, 3)).cumsum(0), RNG.normal(size=(48, 2))
DATA[[9, 20, 21], 0] = np.nan
SERIES, EXACT = DATA[:, 0], {"use_exact_diffuse": True}
FAMILIES = {
    "arma": lambda: (tsa.SARIMAX(SERIES, order=(2, 0, 2)), [0.5, -0.2, 0.4, 0.1, 1.3]),
    "airline": lambda: (tsa.SARIMAX(SERIES, order=(0, 1, 1), seasonal_order=(0, 1, 1, 4), **EXACT), [-0.4, -0.6, 1]),
    "regressors": lambda: (tsa.SARIMAX(SERIES, REGRESSORS, order=(1, 1, 1), **EXACT), [0.3, -1, 0.6, 0.3, 0.8]),
    "regressors in the state": lambda: (
        tsa.SARIMAX(SERIES, REGRESSORS, order=(1, 0, 1), mle_regression=False, **EXACT),
        [0.6, 0.3, 0.8],
    ),
    "varmax": lambda: (
        tsa.VARMAX(DATA[:, :2], order=(1, 1), trend="n"),
        [0.5, 0.1, -0.2, 0.4, 0.3, 0, 0.1, 0.2, 1, 0.3, 0.8],
    ),
    "factors": lambda: (
        tsa.DynamicFactor(DATA, k_factors=1, factor_order=2, error_order=1),
        [1, 0.5, -0.7, 0.4, 0.9, 1.1, 0.6, 0.2, 0.3, -0.2, 0.5],
    ),
    "structural": lambda: (
        tsa.UnobservedComponents(SERIES, "smooth trend", seasonal=4, stochastic_seasonal=False, cycle=True, **EXACT),
        [0.7, 0.05, 0.9],
    ),
    "trigonometric season": lambda: (
        tsa.UnobservedComponents(SERIES, "local level", freq_seasonal=[{"period": 7, "harmonics": 2}], **EXACT),
        [0.7, 0.2, 0.0],
    ),
}


def translated(peer):
    """The peer's matrices, whose last axis is time, as a model and a prior."""

    def part(array):
        return torch.tensor(array[..., 0]) if array.shape[-1] == 1 else PerStep(torch.tensor(np.moveaxis(array, -1, 0)))

    noise = np.einsum("ijt,jkt,lkt->ilt", peer.selection, peer.state_cov, peer.selection)
    model = StateSpaceModel(*map(part, (peer.transition, peer.design, noise, peer.obs_cov)))
    prior = Gaussian(torch.tensor(peer.initial_state), torch.tensor(peer.initial_state_cov))
    flat = peer.initial_diffuse_state_cov
    if flat is not None and flat.any():
        prior = Gaussian.of(prior.mean, prior.spread, torch.tensor(flat))
    return model, torch.tensor((peer.endog - peer.obs_intercept).T), prior


@pytest.mark.parametrize("options", [{}, {"form": "sqrt", "compiled": False}, {"parallel": True}], ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_smoothers_agree(family, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        built, parameters = FAMILIES[family]()
        built.ssm.tolerance = 0  # or it freezes the covariance early
        peer = built.smooth(np.array(parameters, dtype=float), return_ssm=True)
    model, y, prior = translated(peer)
    out = KalmanFilter(model, **options).smooth(y, prior)
    np.testing.assert_allclose(out.mean, peer.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(out.cov, np.moveaxis(peer.smoothed_state_cov, -1, 0), atol=1e-6)

    if not options:
        kf = KalmanFilter(model)
        stepwise = list(kf.smooth_steps([update.belief for update in kf.steps(y, prior)]))[::-1]
        np.testing.assert_allclose(torch.stack([each.mean for each in stepwise]), out.mean, atol=1e-8)
        np.testing.assert_allclose(torch.stack([each.cov for each in stepwise]), out.cov, atol=2e-5)
