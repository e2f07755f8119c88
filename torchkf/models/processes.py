"""Continuous-time processes, discretised exactly for steps of any length."""

import math

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.linalg.basics import above, beside, cut, hermitian, identity, per_matrix
from torchkf.linalg.tracing import on_host
from torchkf.models import checks
from torchkf.models.per_step import store

_MAX_DOUBLINGS = 48


class Process(nn.Module):
    """Base class of linear processes in continuous time. As a model's transition, one brings its own noise."""

    def discretise(self, dt: Tensor | float) -> tuple[Tensor, Tensor]:
        """The transition and process noise (..., n, n) of steps ``dt`` (...), in the precision of ``dt``."""
        if not isinstance(dt, Tensor):
            like = next(iter([*self.parameters(), *self.buffers()]))
            dt = like.real.new_full((), dt)
        return self(dt)

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def for_states(self, dt: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """`discretise`, where a single process given by numbers stands for as many copies as fill ``n`` states."""
        F, Q = self(dt)
        copies = n // F.shape[-1]
        if (
            copies < 2
            or isinstance(self, IndependentProcesses)
            or any(each.ndim for each in self.state_dict().values())
        ):
            return F, Q
        eye = identity(copies, F).unsqueeze(-2)
        F, Q = ((part.unsqueeze(-2).unsqueeze(-1) * eye).flatten(-4, -3).flatten(-2) for part in (F, Q))
        return F, Q


class ContinuousProcess(Process):
    """``dx = drift @ x dt + dw``, where w gains the covariance ``diffusion`` (..., n, n) in unit time."""

    drift: Tensor
    diffusion: Tensor

    def __init__(self, drift: Tensor, diffusion: Tensor) -> None:
        super().__init__()
        store(self, "drift", checks.as_tensor("drift", drift))
        store(self, "diffusion", checks.as_tensor("diffusion", diffusion))
        checks.check_shape("drift", self.drift, "n", "n")
        checks.check_shape("drift", self.drift, self.drift.shape[-1], self.drift.shape[-1])
        checks.check_shape("diffusion", self.diffusion, *self.drift.shape[-2:])
        checks.check_finite("drift", self.drift)
        checks.check_covariance("diffusion", self.diffusion)

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        dtype = dt.dtype.to_complex() if self.drift.is_complex() or self.diffusion.is_complex() else dt.dtype
        A, D, dt = self.drift.to(dtype), hermitian(self.diffusion.to(dtype)), per_matrix(dt)
        # Van Loan's exponential holds exp(-A dt), which overflows on a long step. So it takes a short one, doubled.
        reach = A.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True) * dt.detach()
        doublings = reach.log2().ceil().clamp(0, _MAX_DOUBLINGS)
        short = dt / 2**doublings
        size = (D * short).detach().abs().amax((-2, -1), keepdim=True)
        size = size.masked_fill(size == 0, 1)
        block = above(beside(A * short, D * short / size), beside(torch.zeros_like(A), -A.mH * short))
        n = A.shape[-1]
        F, coupling = cut(torch.linalg.matrix_exp(block).narrow(-2, 0, n), n, -1)
        Q = coupling @ F.mH * size
        for done in range(int(doublings.max()) if on_host(doublings) and doublings.numel() else _MAX_DOUBLINGS):
            unfinished = doublings > done
            Q, F = torch.where(unfinished, F @ Q @ F.mH + Q, Q), torch.where(unfinished, F @ F, F)
        return F, hermitian(Q)


class IntegratedRandomWalk(Process):
    """k values whose derivative of ``order`` is a random walk that gains the variance ``rate`` (..., k) in unit time.

    The state is the k values, then their k first derivatives, and so on: ``(order + 1) k`` entries.
    """

    rate: Tensor

    def __init__(self, rate: Tensor | float, *, order: int = 1) -> None:
        super().__init__()
        self.order = checks.check_count("order", order, 0)
        store(self, "rate", _non_negative("rate", rate))

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        eye = identity(self.rate.shape[-1] if self.rate.ndim else 1, dt)
        rate = eye * (self.rate.unsqueeze(-1) if self.rate.ndim else self.rate).to(dt.dtype)
        dt, p = per_matrix(dt), self.order

        def carried(i: int, j: int) -> Tensor:
            return eye * (dt ** (j - i) / math.factorial(j - i) if j > i else float(i == j))

        def gained(i: int, j: int) -> Tensor:
            power = 2 * p + 1 - i - j
            return rate * (dt**power / (power * math.factorial(p - i) * math.factorial(p - j)))

        F, Q = (
            above(*[beside(*[block(i, j) for j in range(p + 1)]) for i in range(p + 1)]) for block in (carried, gained)
        )
        return F, Q


class RandomWalk(IntegratedRandomWalk):
    """Independent values that each gain the variance ``rate`` (..., n) in unit time."""

    def __init__(self, rate: Tensor | float) -> None:
        super().__init__(rate, order=0)


class GaussMarkov(Process):
    """Independent first-order processes of standard deviation ``sigma`` and correlation ``timescale``, (..., n)."""

    sigma: Tensor
    timescale: Tensor

    def __init__(self, sigma: Tensor | float, timescale: Tensor | float) -> None:
        super().__init__()
        store(self, "sigma", _non_negative("sigma", sigma))
        store(self, "timescale", _non_negative("timescale", timescale))
        checks.joint_batch({"sigma": self.sigma.shape, "timescale": self.timescale.shape})
        checks.check_finite("1 / timescale", 1 / self.timescale)

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        decay = -dt.unsqueeze(-1) / self.timescale.to(dt.dtype)
        variance = -self.sigma.to(dt.dtype).square() * (2 * decay).expm1()
        return torch.diag_embed(decay.exp().expand_as(variance)), torch.diag_embed(variance)


class IndependentProcesses(Process):
    """Several processes side by side: their states are joined in the order given."""

    def __init__(self, *processes: Process) -> None:
        super().__init__()
        if not processes or not all(isinstance(process, Process) for process in processes):
            raise InputError("IndependentProcesses takes one or more processes, such as RandomWalk or GaussMarkov")
        self.processes = nn.ModuleList(processes)

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        transitions, noises = zip(*[process(dt) for process in self.processes], strict=True)
        return _block_diagonal(transitions), _block_diagonal(noises)


def _block_diagonal(blocks: tuple[Tensor, ...]) -> Tensor:
    total, before, rows = sum(block.shape[-1] for block in blocks), 0, []
    for block in blocks:
        rows.append(nn.functional.pad(block, (before, total - before - block.shape[-1])))
        before += block.shape[-1]
    return above(*rows)


def _non_negative(name: str, value: Tensor | float) -> Tensor:
    tensor = (
        torch.tensor(value, dtype=torch.float64) if isinstance(value, int | float) else checks.as_tensor(name, value)
    )
    checks.check_non_negative(name, tensor)
    return tensor
