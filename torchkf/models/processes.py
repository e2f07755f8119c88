"""Continuous-time processes, discretised exactly for steps of any length."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.linalg.basics import (
    above,
    beside,
    block_diagonal,
    cut,
    hermitian,
    identity,
    joint_shape,
    per_matrix,
    with_batch,
)
from torchkf.linalg.precision import in_full_precision
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.clocks import in_units, ticks
from torchkf.models.per_step import store

_MAX_DOUBLINGS = 48

Indices = Sequence[int] | Tensor


class Process(nn.Module):
    """Base class of linear processes in continuous time. As a model's transition, one brings its own noise.

    A subclass defines ``forward(dt)``, which gives the transition and the noise (..., n, n) of steps ``dt`` (...).
    """

    def discretise(self, dt: Tensor | float) -> tuple[Tensor, Tensor]:
        """The transition and process noise (..., n, n) of steps ``dt`` (...), in the precision of ``dt``."""
        if not (isinstance(dt, Tensor) and dt.is_floating_point()):
            like = next((each for each in (*self.parameters(), *self.buffers()) if each.dtype != torch.int64), None)
            like = torch.zeros((), dtype=torch.float64) if like is None else like
            dt = in_units("dt", *ticks("dt", dt, like.device)).to(like.dtype.to_real())
        F, Q = in_full_precision(self.__call__)(dt)
        batch = joint_shape(F.shape[:-2], Q.shape[:-2])
        return with_batch(F, batch, 2), with_batch(Q, batch, 2)

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def batch_ndim(self, like: Tensor) -> int:
        """How many batch dimensions the process has of its own. One that is not built in is called to find out."""
        own = _EVENT_NDIMS.get(type(self))
        if own is None or self._modules:
            return self.discretise(like.new_ones(()))[0].ndim - 2
        return max(0, *(x.ndim - own for x in (*self._parameters.values(), *self._buffers.values()) if x is not None))

    def for_steps(self, dt: Tensor) -> "Process":
        """The process that a pass is to call for each of these steps in turn. It then need not wait for a device."""
        return self

    def for_states(self, dt: Tensor, n: int) -> tuple[Tensor, Tensor]:
        """`discretise`, where a single process given by numbers stands for as many copies as fill ``n`` states."""
        F, Q = self(dt)
        copies = n // F.shape[-1]
        if (
            copies < 2
            or isinstance(self, IndependentProcesses)
            or any(each.ndim for each in (*self.parameters(), *self.buffers()))
        ):
            return F, Q
        eye = identity(copies, F).unsqueeze(-2)
        F, Q = ((part.unsqueeze(-2).unsqueeze(-1) * eye).flatten(-4, -3).flatten(-2) for part in (F, Q))
        return F, Q


class ContinuousProcess(Process):
    """``dx = drift @ x dt + dw``, where w gains the covariance ``diffusion`` (..., n, n) in unit time."""

    drift: Tensor
    diffusion: Tensor
    _doublings: int | None = None  # enough for every step of a pass

    def __init__(self, drift: Tensor, diffusion: Tensor) -> None:
        super().__init__()
        store(self, "drift", checks.as_tensor("drift", drift))
        store(self, "diffusion", checks.as_tensor("diffusion", diffusion))
        checks.check_shape("drift", self.drift, "n", "n")
        checks.check_shape("drift", self.drift, self.drift.shape[-1], self.drift.shape[-1])
        checks.check_shape("diffusion", self.diffusion, *self.drift.shape[-2:])
        checks.check_finite("drift", self.drift)
        checks.check_covariance("diffusion", self.diffusion)

    def for_steps(self, dt: Tensor) -> Process:
        if dt.is_cpu or not has_values(dt):
            return self
        ready = copy.copy(self)
        ready._doublings = int(_doublings(self.drift, dt.amax()).max()) + 1  # one to spare for round-off
        return ready

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        dtype = dt.dtype.to_complex() if self.drift.is_complex() or self.diffusion.is_complex() else dt.dtype
        A, D, dt = self.drift.to(dtype), hermitian(self.diffusion.to(dtype)), per_matrix(dt)
        # Van Loan's exponential holds exp(-A dt), which overflows on a long step. So it takes a short one, doubled.
        doublings, most = _doublings(A, dt), self._doublings
        short = dt / 2**doublings
        size = (D * short).detach().abs().amax((-2, -1), keepdim=True)
        size = size.masked_fill(size == 0, 1)
        block = above(beside(A * short, D * short / size), beside(torch.zeros_like(A), -A.mH * short))
        n = A.shape[-1]
        F, coupling = cut(_short_exponential(block).narrow(-2, 0, n), n, -1)
        Q = coupling @ F.mH * size
        if most is None:  # one look at a device spares it hundreds of launches
            most = int(doublings.max()) if has_values(doublings) and doublings.numel() else _MAX_DOUBLINGS
        for done in range(most):
            unfinished = doublings > done
            Q, F = torch.where(unfinished, F @ Q @ F.mH + Q, Q), torch.where(unfinished, F @ F, F)
        return F, hermitian(Q)


def _doublings(drift: Tensor, dt: Tensor) -> Tensor:
    reach = drift.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True) * dt.detach()
    return reach.log2().ceil().clamp(0, _MAX_DOUBLINGS)


def _short_exponential(matrix: Tensor) -> Tensor:
    """For a drift of norm at most 1. Torch's own would wait for a device, to choose the length of its series."""
    if matrix.is_cpu:
        return torch.linalg.matrix_exp(matrix)
    total = eye = identity(matrix.shape[-1], matrix)
    for order in range(19 if matrix.dtype.to_real() == torch.float64 else 12, 0, -1):
        total = torch.add(eye, matrix @ total, alpha=1 / order)
    return total


class IntegratedRandomWalk(Process):
    """k values whose derivative of ``order`` is a random walk that gains the variance ``rate`` (..., k) in unit time.

    The state is the k values, then their k first derivatives, and so on: ``(order + 1) k`` entries.
    Order 1 is the model of constant velocity, and order 2 that of constant acceleration.

    Example:
        >>> import torchkf
        >>> torchkf.IntegratedRandomWalk(3.0).discretise(2.0)[1]
        tensor([[8., 6.],
                [6., 6.]], dtype=torch.float64)
    """

    rate: Tensor

    def __init__(self, rate: Tensor | float, *, order: int = 1) -> None:
        super().__init__()
        self.order = checks.check_count("order", order, 0)
        store(self, "rate", _non_negative("rate", rate))

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        rate = self.rate.to(dt.dtype) if self.rate.ndim else dt.new_ones(1) * self.rate.to(dt.dtype)
        k = rate.shape[-1]
        diffusion = torch.diag_embed(nn.functional.pad(rate, (self.order * k, 0)))
        return _integrated(lambda rows: nn.functional.pad(rows, (0, 0, -k, k)), self.order, diffusion, dt)


class LocalTrend(Process):
    """Random walks, some of which are the rates of others: state ``values[i]`` integrates state ``rates[i]``.

    This spans the random walk, the smoothing spline and the straight line, in any order of the states.

    Args:
        diffusion: What the n states gain in unit time by their own walks: variances (n,) or a covariance (..., n, n).
        values: The indices of the states that have a rate.
        rates: The index of each one's rate.
        white: The indices of states that are drawn afresh at each step, with their variance in ``diffusion``.
        exact: False lets a rate's walk reach its value only from the next step on: the noise is ``diffusion * dt``.

    Example:
        >>> import torch, torchkf
        >>> torchkf.LocalTrend(torch.tensor([1.0, 3.0]), values=[0], rates=[1]).discretise(2.0)[1]
        tensor([[10.,  6.],
                [ 6.,  6.]])
    """

    diffusion: Tensor
    values: Tensor
    rates: Tensor
    white: Tensor

    def __init__(
        self, diffusion: Tensor, values: Indices = (), rates: Indices = (), *, white: Indices = (), exact: bool = True
    ) -> None:
        super().__init__()
        store(self, "diffusion", checks.as_tensor("diffusion", diffusion))
        checks.check_shape("diffusion", self.diffusion, "n")
        (checks.check_non_negative if self.diffusion.ndim == 1 else checks.check_covariance)(
            "diffusion", self.diffusion
        )
        n, self.exact = self.diffusion.shape[-1], exact
        named = {"values": values, "rates": rates, "white": white}
        indices = {name: checks.check_indices(name, given, n) for name, given in named.items()}
        integrals, slopes, fresh = map(set, indices.values())
        if len(indices["values"]) != len(indices["rates"]) or integrals & slopes or fresh & (integrals | slopes):
            raise InputError(
                "values and rates must be equally many, and no state can be in two of values, rates, white"
            )
        for name, chosen in indices.items():
            self.register_buffer(name, torch.tensor(chosen, dtype=torch.int64, device=self.diffusion.device), False)

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        diffusion = self.diffusion.to(dt.dtype.to_complex() if self.diffusion.is_complex() else dt.dtype)
        diffusion = torch.diag_embed(diffusion) if diffusion.ndim == 1 else diffusion
        fresh = None
        if len(self.white):
            lasting = dt.new_ones(diffusion.shape[-1]).index_fill(0, self.white, 0)
            fresh = diffusion * torch.outer(1 - lasting, 1 - lasting)
            diffusion = diffusion * torch.outer(lasting, lasting)

        def push(rows: Tensor) -> Tensor:
            return torch.zeros_like(rows).index_add(-2, self.values, rows.index_select(-2, self.rates))

        F, Q = _integrated(push, min(len(self.values), 1), diffusion, dt, exact=self.exact)
        return (F, Q) if fresh is None else (F * lasting, Q + fresh)


def _integrated(
    push: Callable[[Tensor], Tensor], order: int, diffusion: Tensor, dt: Tensor, *, exact: bool = True
) -> tuple[Tensor, Tensor]:
    """Discretise ``dx = A x dt + dw``, where ``push`` multiplies by A and the power of A after ``order`` is zero."""
    dt = per_matrix(dt)
    term = F = identity(diffusion.shape[-1], diffusion)
    for k in range(1, order + 1):
        term = push(term) / k
        F = torch.addcmul(F, term, dt**k)
    term, Q = diffusion, diffusion * dt
    for k in range(2, 2 * order + 2 if exact else 0):  # dQ/dt = A Q + Q A^H + diffusion, as a series that ends
        pushed = push(term)
        term = (pushed + pushed.mH) / k
        Q = torch.addcmul(Q, term, dt**k)
    return F.expand(*dt.shape[:-2], -1, -1), Q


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

    def for_steps(self, dt: Tensor) -> Process:
        ready = copy.copy(self)
        parts = nn.ModuleList(part.for_steps(dt) for part in self.processes if isinstance(part, Process))
        ready._modules = {**self._modules, "processes": parts}
        return ready

    def forward(self, dt: Tensor) -> tuple[Tensor, Tensor]:
        transitions, noises = zip(*[process(dt) for process in self.processes], strict=True)
        return block_diagonal(transitions), block_diagonal(noises)


_EVENT_NDIMS: dict[type, int] = {ContinuousProcess: 2, LocalTrend: 2}
_EVENT_NDIMS |= dict.fromkeys([IntegratedRandomWalk, RandomWalk, GaussMarkov], 1)


def _non_negative(name: str, value: Tensor | float) -> Tensor:
    tensor = (
        torch.tensor(value, dtype=torch.float64) if isinstance(value, int | float) else checks.as_tensor(name, value)
    )
    checks.check_non_negative(name, tensor)
    return tensor
