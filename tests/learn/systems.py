"""Linear systems with known noise, simulated without any of the package's code."""

import torch

import torchkf

REAL, COMPLEX = torch.float64, torch.complex128
KINDS = {"real": (REAL, REAL), "complex": (COMPLEX, COMPLEX), "mixed": (REAL, COMPLEX)}


def random_system(n, m, kind="real", seed=0):
    """F, H, Q, R, with full covariances."""
    state, data = KINDS[kind]
    generator = torch.Generator().manual_seed(seed)

    def draw(rows, columns, dtype):
        return torch.randn(rows, columns, dtype=dtype, generator=generator)

    def covariance(size, dtype):
        root = draw(size, 2 * size, dtype)
        return root @ root.mH / (2 * size) + 0.3 * torch.eye(size)

    return 0.9 * torch.linalg.qr(draw(n, n, state)).Q, draw(m, n, data), covariance(n, state), covariance(m, data)


def simulate(F, H, Q, R, batch, steps, seed=0):
    """States, observations and their prior."""
    generator = torch.Generator().manual_seed(seed + 1000)

    def noise(cov):
        return (
            torch.randn(*batch, steps, len(cov), dtype=cov.dtype, generator=generator) @ torch.linalg.cholesky(cov).mT
        )

    x = noise(Q)
    for t in range(1, steps):
        x[..., t, :] += x[..., t - 1, :] @ F.mT
    return x, x.to(H.dtype) @ H.mT + noise(R), torchkf.Gaussian(F.new_zeros(len(F)), Q)


def diagonal_of(matrix):
    return torch.diag_embed(matrix.diagonal(dim1=-2, dim2=-1))
