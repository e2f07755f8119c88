"""The textbook's formulas with every matrix written out."""

import torch

from torchkf.imaging import steering_vectors


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def random_steering(antennas, pixels, seed=0):
    return steering_vectors(3 * normal(antennas, 2, seed=seed), 0.3 * normal(pixels, 2, seed=seed + 1))


def vec(matrix):
    return matrix.mT.flatten(-2)


def khatri_rao(steering):
    return torch.stack([torch.kron(column.conj(), column) for column in steering.T.contiguous()], 1)


def wishart_noise(covariance, samples):
    return torch.kron(covariance.T.contiguous(), covariance.contiguous()) / samples


def information(response, noise, residual):
    """J, b and the misfit of complex data that hold each entry's conjugate too."""
    weighted = torch.linalg.solve(noise, torch.cat([response, residual[:, None]], 1))
    both = (response.mH @ weighted).real
    return both[:, :-1], both[:, -1], (residual.conj() @ weighted[:, -1]).real


def jacobian(function, state):
    """Of a matrix function of a real vector, by automatic differentiation, as (M * M, n)."""
    parts = torch.autograd.functional.jacobian(lambda x: torch.view_as_real(vec(function(x))), state, vectorize=True)
    return torch.complex(parts[:, 0], parts[:, 1])


def assert_relatively_close(actual, expected, tolerance=1e-10):
    assert expected.abs().max() > 0
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()
