"""The Lorenz system, as the benchmark of Revach et al. (2022) discretises it."""

import math

import torch
from torch import Tensor, nn

STEP = 0.02


class TaylorStep(nn.Module):
    """x -> sum_{j <= order} (A(x) dt)^j x / j! for states (..., 3), where dx/dt = A(x) x.

    A(x) is frozen over the step, so no order makes this exact for the differential equation.
    """

    constant: Tensor
    coupling: Tensor  # the derivative of A's first column, the only one that depends on the state

    def __init__(self, order: int = 5) -> None:
        super().__init__()
        self.order = order
        constant, coupling = [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], [[0, 0, 0], [0, 0, -1], [0, 1, 0]]
        for name, rows in (("constant", constant), ("coupling", coupling)):
            self.register_buffer(name, torch.tensor(rows, dtype=torch.float64), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        A, term, total = self._system(x), x, x
        for j in range(1, self.order + 1):
            term = _apply(A, term) * (STEP / j)
            total = total + term
        return total

    def jacobian(self, x: Tensor) -> Tensor:
        A, coupling, term = self._system(x), self.coupling.to(x), x
        slope = total = torch.eye(3, dtype=x.dtype, device=x.device)
        for j in range(1, self.order + 1):
            slope = (A @ slope + term[..., 0, None, None] * coupling) * (STEP / j)
            term = _apply(A, term) * (STEP / j)
            total = total + slope
        return total

    def _system(self, x: Tensor) -> Tensor:
        return self.constant.to(x) + nn.functional.pad((x @ self.coupling.to(x).mT)[..., None], (0, 2))


class RungeKuttaStep(nn.Module):
    """One time step of the differential equation for states (..., 3), by ``substeps`` fourth-order steps."""

    def __init__(self, substeps: int = 1) -> None:
        super().__init__()
        self.substeps = substeps

    def forward(self, x: Tensor) -> Tensor:
        h = STEP / self.substeps
        for _ in range(self.substeps):
            a = _velocity(x)
            b = _velocity(x + h / 2 * a)
            c = _velocity(x + h / 2 * b)
            x = x + h / 6 * (a + 2 * (b + c) + _velocity(x + h * c))
        return x


def rotation(degrees: float) -> Tensor:
    """Rz Ry Rx (3, 3), each by the same angle."""
    c, s = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    x, y, z = torch.tensor(
        [[[1, 0, 0], [0, c, -s], [0, s, c]], [[c, 0, s], [0, 1, 0], [-s, 0, c]], [[c, -s, 0], [s, c, 0], [0, 0, 1]]],
        dtype=torch.float64,
    )
    return z @ y @ x


def _velocity(state: Tensor) -> Tensor:
    x, y, z = state.unbind(-1)
    return torch.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)


def _apply(A: Tensor, x: Tensor) -> Tensor:
    return (A * x[..., None, :]).sum(-1)
