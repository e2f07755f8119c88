"""The reference for every filter: all states and data as one Gaussian, conditioned by the textbook formula."""

import math
from dataclasses import dataclass, fields, replace

import torch

import torchkf


def randn(generator, *shape, dtype=torch.float64):
    return torch.randn(shape, generator=generator, dtype=dtype)


def random_cov(generator, *shape, dtype=torch.float64):
    root = randn(generator, *shape, shape[-1], dtype=dtype)
    return root @ root.mH / shape[-1] + 0.3 * torch.eye(shape[-1], dtype=dtype)


@dataclass
class Problem:
    """One sequence, or a batch, with every part given for every step."""

    F: torch.Tensor
    c: torch.Tensor
    Q: torch.Tensor
    H: torch.Tensor
    d: torch.Tensor
    R: torch.Tensor
    mean: torch.Tensor
    cov: torch.Tensor
    y: torch.Tensor

    def tensors(self):
        return [getattr(self, field.name) for field in fields(self)]

    def map(self, function):
        return Problem(*map(function, self.tensors()))

    def prior(self):
        return torchkf.Gaussian(self.mean, self.cov)

    def model(self, functions=False):
        step = torchkf.PerStep
        transition, observation = step(self.F), step(self.H)
        if functions:
            transition, observation = _as_function(self.F), _as_function(self.H)
        offsets = {"transition_offset": step(self.c), "observation_offset": step(self.d)}
        return torchkf.StateSpaceModel(transition, observation, step(self.Q), step(self.R), **offsets)

    def until(self, steps):
        """The same problem with later data missing."""
        y = self.y.clone()
        y[..., steps:, :] = torch.nan
        return replace(self, y=y)


def _as_function(matrices):
    return lambda x, step: (matrices.select(-3, step) * x.unsqueeze(-2)).sum(-1)


def random_problem(seed, n=3, m=2, steps=5, batch=(), dtype=torch.float64, gaps=0.25):
    generator = torch.Generator().manual_seed(seed)
    y = randn(generator, *batch, steps, m, dtype=dtype)
    y[torch.rand(y.shape, generator=generator) < gaps] = torch.nan
    return Problem(
        F=randn(generator, *batch, steps, n, n, dtype=dtype) * 0.8 / math.sqrt(n),
        c=randn(generator, *batch, steps, n, dtype=dtype),
        Q=random_cov(generator, *batch, steps, n, dtype=dtype),
        H=randn(generator, *batch, steps, m, n, dtype=dtype),
        d=randn(generator, *batch, steps, m, dtype=dtype),
        R=random_cov(generator, *batch, steps, m, dtype=dtype),
        mean=randn(generator, *batch, n, dtype=dtype),
        cov=random_cov(generator, *batch, n, dtype=dtype),
        y=y,
    )


def _symmetric(matrix):
    return (matrix + matrix.mH) / 2


def joint(p):
    """The map from the first state and the process noises to all states, their mean, and the data's equations."""
    steps, n = len(p.y), len(p.mean)
    eye = torch.eye(steps * n, dtype=p.F.dtype)
    rows, means = [eye[:n]], [p.mean]
    for t in range(steps - 1):
        rows.append(p.F[t] @ rows[-1] + eye[(t + 1) * n : (t + 2) * n])
        means.append(p.F[t] @ means[-1] + p.c[t])
    seen = ~p.y.isnan().flatten()
    H, R = torch.block_diag(*p.H)[seen], _symmetric(torch.block_diag(*p.R))[seen][:, seen]
    mean = torch.cat(means)
    return torch.cat(rows), mean, H, R, (p.y - p.d).flatten()[seen] - H @ mean


def posterior(p):
    """The mean (T, n), the covariance of all states (T n, T n), and the log-likelihood."""
    spread, mean, H, R, residual = joint(p)
    P = spread @ _symmetric(torch.block_diag(p.cov, *p.Q[: len(p.y) - 1])) @ spread.mH
    S = H @ P @ H.mH + R
    gain = torch.linalg.solve(S, H @ P).mH
    cost = (residual.conj() @ torch.linalg.solve(S, residual)).real + torch.linalg.slogdet(S).logabsdet
    if S.is_complex():
        log_likelihood = -cost - len(S) * math.log(math.pi)
    else:
        log_likelihood = -0.5 * (cost + len(S) * math.log(2 * math.pi))
    return (mean + gain @ residual).reshape(len(p.y), -1), P - gain @ H @ P, log_likelihood


def diffuse_posterior(p):
    """The same with a flat prior on the first state, by generalised least squares."""
    n = len(p.mean)
    spread, mean, H, R, residual = joint(p)
    P = spread @ _symmetric(torch.block_diag(0 * p.cov, *p.Q[: len(p.y) - 1])) @ spread.mH
    S, design = H @ P @ H.mH + R, H @ spread[:, :n]
    weighted = torch.linalg.solve(S, design)
    first_cov = torch.linalg.inv(design.mH @ weighted)
    first = first_cov @ weighted.mH @ residual
    left = residual - design @ first
    gain = torch.linalg.solve(S, H @ P).mH
    reach = spread[:, :n] - gain @ design
    cost = (left.conj() @ torch.linalg.solve(S, left)).real
    cost = cost + torch.linalg.slogdet(S).logabsdet - torch.linalg.slogdet(first_cov).logabsdet
    free = len(S) - n
    log_likelihood = -cost - free * math.log(math.pi) if S.is_complex() else -(cost + free * math.log(2 * math.pi)) / 2
    mean = mean + spread[:, :n] @ first + gain @ left
    return mean.reshape(len(p.y), n), P - gain @ H @ P + reach @ first_cov @ reach.mH, log_likelihood


def blocks(cov, n, offset=0):
    steps = len(cov) // n
    return torch.stack([cov.reshape(steps, n, steps, n)[t, :, t + offset] for t in range(steps - offset)])


def smoothed(p, solve=posterior):
    if p.y.ndim > 2:
        parts = [smoothed(p.map(lambda tensor, i=i: tensor[i]), solve) for i in range(len(p.y))]
        return tuple(torch.stack(field) for field in zip(*parts, strict=True))
    mean, cov, log_likelihood = solve(p)
    return mean, blocks(cov, len(p.mean)), log_likelihood


def lagged(p, lag):
    passes = [smoothed(p.until(t + 1 + lag)) for t in range(p.y.shape[-2])]
    mean = torch.stack([each[0][..., t, :] for t, each in enumerate(passes)], -2)
    return mean, torch.stack([each[1][..., t, :, :] for t, each in enumerate(passes)], -3), passes[-1][2]


def filtered(p):
    return lagged(p, 0)


def fields_of(result):
    return result.mean, result.cov, result.log_likelihood


def assert_same(result, expected, tolerance=1e-9):
    expected = expected if isinstance(expected, tuple) else fields_of(expected)
    torch.testing.assert_close(fields_of(result), expected, rtol=tolerance, atol=tolerance)
