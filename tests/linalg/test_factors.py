from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.filters.dense import randn
from torchkf.linalg.cholesky import semidefinite_cholesky, solve_semidefinite
from torchkf.linalg.compensated import wide_matmul
from torchkf.linalg.covariance import WeightedFactor
from torchkf.linalg.elimination import regression
from torchkf.linalg.orthogonal import inverse_sqrt, principal_axes, triangularise, weighted_gram_schmidt

FACTORS = {
    "cholesky": lambda A: semidefinite_cholesky(A @ A.mH),
    "qr": triangularise,
    "svd": principal_axes,
    "ud": lambda A: WeightedFactor(*weighted_gram_schmidt(A, A.real.new_ones(A.shape[-1]))).scale,
}


def of_rank(seed, rank, is_complex):
    generator, dtype = torch.Generator().manual_seed(seed), torch.complex128 if is_complex else torch.float64
    return randn(generator, 2, 4, rank, dtype=dtype) @ randn(generator, 2, rank, 6, dtype=dtype)


matrices = st.builds(of_rank, st.integers(0, 999), st.integers(0, 4), st.booleans())


@pytest.mark.parametrize("name", FACTORS)
@given(matrices)
def test_a_factor_of_any_rank_gives_back_its_matrix(name, A):
    factor = FACTORS[name](A)
    torch.testing.assert_close(factor @ factor.mH, A @ A.mH, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", ["qr", "svd"])
@given(matrices)
def test_the_derivative_survives_a_loss_of_rank(name, A):
    A, weights = A.requires_grad_(), randn(torch.Generator().manual_seed(0), 4, 4)
    ours, plain = (torch.autograd.grad((B @ B.mH * weights).real.sum(), A) for B in (FACTORS[name](A), A))
    torch.testing.assert_close(ours, plain)


@given(matrices)
def test_singular_systems_are_solved(A):
    right = A @ A.mH.flip(-1)
    torch.testing.assert_close(A @ A.mH @ solve_semidefinite(A @ A.mH, right), right)
    target = A.flip(-1)
    torch.testing.assert_close(regression(target, A) @ A, target @ torch.linalg.pinv(A, rtol=1e-10) @ A)


def test_inverse_sqrt_has_derivatives_at_repeated_eigenvalues():
    def root(A):
        return inverse_sqrt(torch.eye(4) + A @ A.mH)

    A = randn(torch.Generator().manual_seed(0), 4, 1).requires_grad_()
    torch.testing.assert_close(torch.linalg.inv(root(A) @ root(A)), torch.eye(4) + A @ A.mH)
    assert torch.autograd.gradcheck(root, A)
    assert torch.autograd.gradgradcheck(root, A)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-29), (torch.float32, 1e-11)])
def test_wide_products_against_rational_arithmetic(dtype, error):
    generator, exact = torch.Generator().manual_seed(0), np.vectorize(Fraction)
    A, B = randn(generator, 2, 600, dtype=dtype), randn(generator, 600, 2, dtype=dtype)
    factor = torch.tensor(0.7, dtype=dtype)
    high, low, A, B = (exact(each.double().numpy()) for each in (*wide_matmul(A, B).times(factor), A, B))
    assert np.abs(high + low - A @ B * Fraction(factor.item())).max() < error
