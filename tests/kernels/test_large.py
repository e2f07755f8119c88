"""The kernels for one large state, and the elementary functions, against dense formulas and torch."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchkf.kernels.codegen import buffers, elementary
from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.kalman.large import absorbed


def semidefinite(size, rank, generator):
    factor = torch.randn(size, rank, dtype=torch.float64, generator=generator)
    return factor @ factor.mT / max(rank, 1)


@given(size=st.integers(1, 70), prior_lacks=st.integers(0, 3), data_lack=st.integers(0, 70))
def test_the_update_equals_the_dense_formula_at_any_rank(size, prior_lacks, data_lack):
    generator = torch.Generator().manual_seed(size)
    cov, matrix = semidefinite(size, 2 * size, generator), semidefinite(size, max(size - data_lack, 0), generator)
    cov[:prior_lacks] = cov[:, :prior_lacks] = 0
    mean, vector, at = torch.randn(3, size, dtype=torch.float64, generator=generator)
    expected = torch.linalg.solve(torch.eye(size) + cov @ matrix, cov)
    found = absorbed(mean, cov, matrix, vector, at)
    torch.testing.assert_close(found, (mean + expected @ (vector - matrix @ (mean - at)), expected), rtol=0, atol=1e-8)


@pytest.mark.parametrize("width", [2, 4, 8])
def test_precise_data_leave_accurate_variances_whatever_the_vector_width(width, monkeypatch):
    monkeypatch.setattr(buffers, "vector_width", lambda _: width)
    generator, zeros = torch.Generator().manual_seed(0), torch.zeros(61, dtype=torch.float64)
    cov, matrix = 1e8 * semidefinite(61, 200, generator), 1e12 * semidefinite(61, 200, generator)
    torch.testing.assert_close(absorbed(zeros, cov, matrix, zeros, zeros)[1], matrix.inverse(), rtol=0, atol=1e-20)


def elementary_functions(space):
    for start in space.code.loop(0, space.argument("count"), space.vector.width):
        left = space.argument("count") - start
        (x,) = Buffer(space, "x").load(start, left)
        power = elementary.exp(x)
        Buffer(space, "results").store(start, left, *elementary.phasor(x), power, elementary.log(power))


def test_elementary_functions():
    x = torch.linspace(-690, 690, 100_003, dtype=torch.float64)
    results = x.new_zeros(len(x), 4)
    launch(elementary_functions, {"count": len(x)}, x=x, results=results)
    results[:, 2] /= x.exp()
    expected = torch.stack([(math.tau * x).cos(), (math.tau * x).sin(), torch.ones_like(x), x], -1)
    torch.testing.assert_close(results, expected, rtol=0, atol=2e-9)
