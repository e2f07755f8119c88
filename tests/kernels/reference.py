"""Random linear systems, and a textbook filter and smoother that share no code with the library."""

import math

import torch

from torchkf.filters.compiled.linear import run_linear
from torchkf.models.linear_system import LinearSystem

NAMES = (*LinearSystem._fields, "y", "mean", "cov")


def problem(n, m, steps, batch=(), *, own=(), varying=(), gaps=0.0, dtype=torch.float64, seed=0):
    """Tensors by name. ``own`` maps names to batch shapes (y has ``batch``); ``varying`` maps names to lengths."""
    generator = torch.Generator().manual_seed(seed)
    own, varying = {"y": batch, **dict(own)}, {"y": steps, **dict(varying)}

    def draw(name, *sizes):
        time = () if name in ("mean", "cov") else (varying.get(name, 1),)
        return torch.randn(*own.get(name, ()), *time, *sizes, dtype=torch.float64, generator=generator)

    def covariance(name, size):
        root = draw(name, size, size)
        return symmetric(root @ root.mT) / size + 0.3 * torch.eye(size)

    y = draw("y", m)
    y[torch.rand(y.shape, generator=generator) < gaps] = math.nan
    tensors = {
        "transition": 0.5 * torch.eye(n) + 0.3 * draw("transition", n, n) / n**0.5,
        "transition_offset": draw("transition_offset", n),
        "process_noise": covariance("process_noise", n),
        "observation": draw("observation", m, n) / n**0.5,
        "observation_offset": draw("observation_offset", m),
        "observation_noise": covariance("observation_noise", m),
        "y": y,
        "mean": draw("mean", n),
        "cov": covariance("cov", n),
    }
    return {name: tensor.to(dtype) for name, tensor in tensors.items()}


def symmetric(matrix):
    return (matrix + matrix.mT) / 2


def arguments(tensors):
    return _in_order({name: symmetric(x) if name.endswith(("noise", "cov")) else x for name, x in tensors.items()})


def _in_order(tensors):
    return LinearSystem(*map(tensors.get, LinearSystem._fields)), tensors["y"], tensors["mean"], tensors["cov"]


def kernel(tensors, mode="filter", form="standard", twin=None):
    """Without a ``twin``, any fall back to it is an error."""
    if form in ("standard", "joseph"):
        return run_linear(*arguments(tensors), form=form, mode=mode, twin=twin)
    factors = {name: torch.linalg.cholesky(x) for name, x in tensors.items() if name.endswith(("noise", "cov"))}
    means, scales, total = run_linear(*_in_order(tensors | factors), form=form, mode=mode, twin=twin)
    return means, None if scales is None else scales @ scales.mT, total


def textbook(system, y, mean, cov, mode="filter"):
    def matrix(part, t):
        return part[..., min(t, part.shape[-3] - 1), :, :]

    def vector(part, t):
        return 0 if part is None else matrix(part[..., None], t)

    x, P, total, filtered, predicted = mean[..., None], cov, 0, [], []
    for t in range(y.shape[-2]):
        if t:
            F = matrix(system.transition, t - 1)
            x, P = F @ x + vector(system.transition_offset, t - 1), F @ P @ F.mT + matrix(system.process_noise, t - 1)
        predicted.append((x, P))
        seen = (~y[..., t, :, None].isnan()).to(y.dtype)
        H = seen * matrix(system.observation, t)
        R = seen * matrix(system.observation_noise, t) * seen.mT + torch.diag_embed(1 - seen[..., 0])
        e = seen * (y[..., t, :, None].nan_to_num() - vector(system.observation_offset, t)) - H @ x
        S = symmetric(H @ P @ H.mT + R)
        K = P @ H.mT @ S.inverse()
        x, P = x + K @ e, symmetric(P - K @ S @ K.mT)
        misfit = (e.mT @ S.inverse() @ e)[..., 0, 0]
        total = total - (misfit + S.logdet() + seen.sum((-2, -1)) * math.log(2 * math.pi)) / 2
        filtered.append((x, P))
    for t in reversed(range(y.shape[-2] - 1 if mode == "smooth" else 0)):
        (x, P), (x_next, P_next), (x_guess, P_guess) = filtered[t], filtered[t + 1], predicted[t + 1]
        J = P @ matrix(system.transition, t).mT @ P_guess.inverse()
        filtered[t] = x + J @ (x_next - x_guess), P + J @ (P_next - P_guess) @ J.mT
    if mode == "likelihood":
        return None, None, total
    means, covs = (torch.stack(torch.broadcast_tensors(*part), -3) for part in zip(*filtered, strict=True))
    return means[..., 0], covs, total


def assert_same(ours, theirs, tolerance=1e-10):
    """Compare after broadcasting, relative to the largest entry."""
    for a, b in zip(ours, theirs, strict=True):
        assert (a is None) == (b is None)
        if a is not None:
            assert (a - b).abs().max() <= tolerance * b.abs().max()


def with_gradients(run, tensors):
    """The outputs of ``run(tensors)``, then the gradient of a random mixture of them for each tensor."""
    tensors = {name: x.clone().requires_grad_() for name, x in tensors.items()}
    outputs = [x for x in run(tensors) if x is not None]
    batch, generator = outputs[-1].shape, torch.Generator().manual_seed(1)
    outputs = [x.expand(batch + x.shape[x.ndim - axes :]) for x, axes in zip(outputs[::-1], (0, 3, 2), strict=False)]
    loss = sum((x * torch.randn(x.shape, generator=generator)).sum() for x in outputs)
    return [x.detach() for x in outputs] + list(torch.autograd.grad(loss, list(tensors.values())))
