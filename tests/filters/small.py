"""Small models in double precision, and the filters that a feature must hold in."""

from functools import partial

import pytest
import torch

import torchkf

NAN = float("nan")


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def eye(n):
    return torch.eye(n, dtype=torch.float64)


def unit(n=1):
    return torchkf.Gaussian(0 * eye(n)[0], eye(n))


def wave(steps):
    return torch.arange(steps, dtype=torch.float64).sin()[:, None]


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def near(actual, expected, tolerance=1e-6):
    expected = torch.as_tensor(expected, dtype=actual.dtype).reshape(actual.shape)
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def ensemble(model, **options):
    return torchkf.EnsembleKalmanFilter(model, 16, generator=seeded(), **options)


F, H = tensor([[1.0, 1], [0, 1]]), tensor([[1.0, 0]])
NONLINEAR = {
    "extended": torchkf.ExtendedKalmanFilter,
    "iterated": partial(torchkf.ExtendedKalmanFilter, iterations=3, form="sqrt"),
    "unscented": torchkf.UnscentedKalmanFilter,
    "ensemble": ensemble,
}
nonlinear = pytest.mark.parametrize("kind", NONLINEAR.values(), ids=list(NONLINEAR))
