"""Ill-conditioned and singular models, against the same recursions in 80 digits."""

import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
import torch

import torchkf
from tests.kernels.reference import kernel


def exact_smoother(F, H, Q, R, cov, y):
    """Durbin and Koopman's smoother for one observation a step, which inverts nothing but a number."""
    with localcontext(prec=80):
        F, H, Q, R, P = (np.vectorize(Decimal)(part.double().numpy()) for part in (F, H, Q, R, cov))
        x, steps = 0 * F[:, :1], []
        for value in y[:, 0].tolist():
            precision = 0 if math.isnan(value) else 1 / (H @ P @ H.T + R).item()
            e = 0 if math.isnan(value) else Decimal(value) - (H @ x).item()
            K = F @ P @ H.T * precision
            steps.append((x, P, e, precision, F - K @ H))
            x, P = F @ x + K * e, F @ P @ (F - K @ H).T + Q
        r, N, means, covs = 0 * x, 0 * P, [], []
        for x, P, e, precision, L in reversed(steps):
            r, N = H.T * precision * e + L.T @ r, H.T @ H * precision + L.T @ N @ L
            means.append(x + P @ r)
            covs.append(P - P @ N @ P)
    return (torch.tensor(np.array(part[::-1], dtype=float)) for part in (np.array(means)[..., 0], covs))


def trend_and_season(variance):
    F = torch.block_diag(torch.tensor([[1.0, 1.0], [0.0, 1.0]]), torch.ones(2).diag(-1))
    F[2, 2:] = -1
    Q = torch.tensor([0.5, 0.01, 0.1, 0, 0]).diag()
    return F, torch.tensor([[1.0, 0, 1, 0, 0]]), Q, torch.ones(1, 1), variance * torch.eye(5)


def arma():
    """Noise-free observations, and a filtered covariance that falls to zero geometrically."""
    shock = torch.tensor([[1.0], [0.5]])
    F = torch.tensor([[0.75, 1.0], [0.0, 0.0]])
    return F, torch.tensor([[1.0, 0.0]]), shock @ shock.T, torch.zeros(1, 1), torch.tensor([[4.0, 0.5], [0.5, 0.25]])


def no_process_noise():
    """Backwards, a smoother that inverts the transition amplifies errors fivefold at each step."""
    F = torch.tensor([[0.6, 0.4], [0.4, 0.6]])
    return F, torch.tensor([[1.0, 0.0]]), torch.zeros(2, 2), torch.ones(1, 1), torch.eye(2)


def known_state():
    F, H, Q, R, cov = trend_and_season(1e6)
    Q[1, 1] = cov[1, 1] = 0
    return F, H, Q, R, cov


CASES = {
    "wide prior": (trend_and_season(1e8), 1e-6),
    "very wide prior": (trend_and_season(1e12), 1e-2),
    "ARMA": (arma(), 1e-10),
    "no process noise": (no_process_noise(), 1e-10),
    "wide and singular": (known_state(), 1e-8),
}


def observations(steps=60):
    y = torch.randn(steps, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).cumsum(0)
    y[[1, 30]] = math.nan
    return y


@pytest.mark.parametrize("case", CASES)
def test_smoother_is_as_accurate_as_its_filter(case):
    (F, H, Q, R, cov), tolerance = CASES[case]
    parts = {"transition": F, "observation": H, "process_noise": Q, "observation_noise": R}
    tensors = {name: part.double()[None] for name, part in parts.items()}
    y = observations()
    means, covs, total = kernel(tensors | {"y": y, "mean": y.new_zeros(len(F)), "cov": cov.double()}, "smooth")
    exact_means, exact_covs = exact_smoother(F, H, Q, R, cov, y)
    assert total.isfinite() == (case != "very wide prior")  # there the kernel must say that it has lost its digits
    assert (covs.diagonal(dim1=-2, dim2=-1) >= 0).all()
    torch.testing.assert_close(means, exact_means, atol=tolerance, rtol=0)
    torch.testing.assert_close(covs, exact_covs, atol=tolerance, rtol=0)


@pytest.mark.parametrize("form", ["sqrt", "ud"])
@pytest.mark.parametrize("model", [trend_and_season(1e16), known_state()])
def test_factored_forms_lose_nothing_to_a_wide_prior(kernel_runs, model, form):
    F, H, Q, R, cov = (part.double() for part in model)
    prior = torchkf.Gaussian(F.new_zeros(len(F)), cov)
    out = torchkf.KalmanFilter(torchkf.StateSpaceModel(F, H, Q, R), form).smooth(observations(), prior)
    assert kernel_runs == [True]
    torch.testing.assert_close([out.mean, out.cov], list(exact_smoother(*model, observations())), atol=1e-7, rtol=0)


def test_a_long_single_precision_likelihood_keeps_its_digits():
    y = torch.randn(300_000, 1, generator=torch.Generator().manual_seed(0))
    model = torchkf.StateSpaceModel(*(torch.full((1, 1), value) for value in (0.0, 1.0, 0.5, 0.5)))
    total = torchkf.KalmanFilter(model).log_likelihood(y, torchkf.Gaussian(torch.zeros(1), torch.full((1, 1), 0.5)))
    assert total.item() == pytest.approx(-0.5 * (y.double() ** 2 + math.log(2 * math.pi)).sum().item(), rel=3e-7)
