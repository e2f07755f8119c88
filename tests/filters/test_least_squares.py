from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from experiments.numerics.least_squares import batch_qr, digits, read_set, row_by_row
from tests.filters import dense
from torchkf import Gaussian, InputError, RecursiveLeastSquares


@pytest.mark.parametrize(("name", "wanted"), [("Longley", 13), *[(f"Wampler{i}", 12) for i in range(1, 6)]])
def test_nist_certified_values(test_data, name, wanted):
    A, b, certified = read_set(test_data / "nist_strd" / f"{name}.dat")
    n = len(certified)
    for fit in (RecursiveLeastSquares(n)(A, b), row_by_row(A, b)):
        assert digits(fit.mean, certified[:, 0]) >= wanted
        deviations = (fit.cov.diagonal() * fit.residual_sum_of_squares / (len(b) - n)).sqrt()
        torch.testing.assert_close(deviations, certified[:, 1], rtol=1e-8, atol=1e-8)


def exact_solution(A, b):
    """The normal equations, in rational arithmetic."""
    rows = np.vectorize(Fraction)(torch.cat([A, b[:, None]], 1).double().numpy())
    system = rows[:, :-1].T @ rows
    for i in range(len(system)):
        pivot = system[i] / system[i, i]
        system = system - np.outer(system[:, i], pivot)
        system[i] = pivot
    return torch.tensor(system[:, -1].astype(float))


@pytest.mark.parametrize(
    ("dtype", "condition"), [*[(torch.float64, c) for c in (1e6, 1e10, 1e12, 1e13, 1e14)], (torch.float32, 1e4)]
)
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_at_least_as_accurate_as_a_batch_qr(dtype, condition, noise):
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.linalg.qr(dense.randn(generator, rows, 6)).Q for rows in (40, 6))
    A = left * condition ** -torch.linspace(0, 1, 6, dtype=torch.float64) @ right
    A, b = A.to(dtype), (A @ dense.randn(generator, 6) + noise * dense.randn(generator, 40)).to(dtype)
    truth = exact_solution(A, b)
    assert (row_by_row(A, b).mean - truth).norm() <= (batch_qr(A, b) - truth).norm()


@given(st.integers(0, 999), st.sampled_from([1.0, 0.8]), st.sampled_from([0.0, 0.5]), st.booleans(), st.integers(0, 9))
def test_weights_priors_and_forgetting_equal_the_batch_solution(seed, forgetting, ridge, is_complex, split):
    generator, dtype = torch.Generator().manual_seed(seed), torch.complex128 if is_complex else torch.float64
    A, b = dense.randn(generator, 2, 9, 3, dtype=dtype), dense.randn(generator, 2, 9, dtype=dtype)
    weights = dense.randn(generator, 9).square()
    prior = Gaussian(dense.randn(generator, 3, dtype=dtype), dense.random_cov(generator, 3, dtype=dtype))
    rls = RecursiveLeastSquares(3, forgetting=forgetting, ridge=ridge)
    fit = rls(A[:, :split], b[:, :split], prior, weights=weights[:split])
    fit = rls(A[:, split:], b[:, split:], fit, weights=weights[split:])

    weighted = A.mH * weights * forgetting ** torch.arange(8, -1, -1, dtype=torch.float64)
    precision = forgetting**9 * torch.linalg.inv(prior.cov)
    cov = torch.linalg.inv(weighted @ A + precision + forgetting**9 * ridge * torch.eye(3, dtype=dtype))
    mean = (cov @ (weighted @ b[..., None] + precision @ prior.mean[:, None]))[..., 0]
    torch.testing.assert_close((fit.mean, fit.cov), (mean, cov), rtol=1e-10, atol=1e-10)


def test_gradcheck_from_the_first_row():
    generator = torch.Generator().manual_seed(1)
    inputs = dense.randn(generator, 4, 2).requires_grad_(), dense.randn(generator, 4).requires_grad_()

    def run(A, b):
        fit = row_by_row(A, b)
        return fit.mean, fit.cov

    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_what_the_rows_leave_open_has_infinite_variance():
    A = torch.tensor([[1.0, 1, 0], [2, 2, 0], [0, 0, 4], [9, 1, 9]], dtype=torch.float64)
    fit = RecursiveLeastSquares(3)(A, torch.tensor([1, 3, 2, torch.nan], dtype=torch.float64))
    assert (A[:3] @ fit.mean).tolist() == pytest.approx([1.4, 2.8, 2])
    assert fit.cov.diagonal().tolist() == pytest.approx([torch.inf, torch.inf, 1 / 16])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": torch.ones(3, 5)}, "A has shape"),
        ({"b": torch.ones(4)}, "one for each row"),
        ({"b": torch.full((3,), torch.inf)}, "infinity"),
        ({"weights": -torch.ones(3)}, "weights must be real and not negative"),
        ({"prior": Gaussian(torch.ones(2), 0.0)}, "positive definite"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        RecursiveLeastSquares(2)(**{"A": torch.ones(3, 2), "b": torch.ones(3)} | arguments)
