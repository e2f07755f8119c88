"""The factorisations that only a device takes, run here with values."""

import pytest
import torch

from torchkf.linalg.cholesky import by_raised_diagonal
from torchkf.linalg.orthogonal import qr_in_one_call

DTYPES = [torch.float32, torch.float64, torch.complex128]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rank", [0, 3, 12])
def test_a_raised_diagonal_factorises_any_rank_in_any_units(dtype, rank):
    generator = torch.Generator().manual_seed(rank)
    units = torch.logspace(-6, 6, 12).unsqueeze(-1) * (torch.arange(12) != 4).unsqueeze(-1)
    scale = torch.randn(50, 12, rank, dtype=dtype, generator=generator) * units
    matrix, lengths = scale @ scale.mH, scale.norm(dim=-1, keepdim=True)
    lower = by_raised_diagonal(matrix)
    assert (lower == lower.tril()).all()
    assert ((lower @ lower.mH - matrix).abs() <= torch.finfo(dtype).eps ** 0.6 * lengths * lengths.mT).all()


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_basis_from_one_call_is_orthonormal_even_without_rank(dtype):
    matrix = torch.randn(5, 7, 3, dtype=dtype, generator=torch.Generator().manual_seed(0))
    matrix[0, :, 1] = 0
    basis, upper = qr_in_one_call(matrix)
    torch.testing.assert_close(basis @ upper, matrix)
    torch.testing.assert_close(basis.mH @ basis, torch.eye(3, dtype=dtype).expand(5, 3, 3))
    torch.testing.assert_close(upper, torch.linalg.qr(matrix).R)
