"""Each library's quickest way through a linear problem. None means that it has no way.

Every entry starts from arrays of its own kind that are already on the device, and shares the covariances across the
batch where its interface allows. Ours and dynamax's also return the log-likelihood; the others are spared it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import torchkf
from experiments.benchmarks.problems import Entry, Problem, symmetric_gradients

MOST_DIFFERENCED_PASSES = 100


def _torch_entry(call: Callable[[], Any], device: str, *, gradient: bool = False) -> Entry:
    def finished() -> Any:
        result = call()
        if device != "cpu":
            torch.accelerator.synchronize()
        return result

    def answer(result: Any) -> Any:
        return [part.detach().cpu() for part in (symmetric_gradients(*result) if gradient else result)]

    return Entry(finished, answer)


def _tensors(problem: Problem, task: str, device: str) -> tuple[list[torch.Tensor], torch.Tensor]:
    parts = [torch.tensor(part, device=device, requires_grad=task == "gradient") for part in problem[:4]]
    return parts, torch.tensor(problem.y, device=device)


def torchkf_entry(problem: Problem, task: str, device: str, **options: Any) -> Entry:
    def build(*parts: torch.Tensor) -> Any:
        return torchkf.KalmanFilter(torchkf.StateSpaceModel(*parts), **options)

    return filter_entry(build, np.zeros(problem.F.shape[-1]), problem, task, device)


def filter_entry(build: Callable[..., Any], start: np.ndarray, problem: Problem, task: str, device: str) -> Entry:
    """One of our filters, through its public interface and with its input checks on."""
    parts, y = _tensors(problem, task, device)
    kf, prior = (
        build(*parts),
        torchkf.Gaussian(y.new_tensor(start), torch.eye(len(start), dtype=y.dtype, device=device)),
    )

    def call() -> Any:
        if task == "gradient":
            total = kf.log_likelihood(y, prior).sum()
            return total, *torch.autograd.grad(total, parts)
        out = kf.smooth(y, prior) if task == "smoother" else kf(y, prior)
        return out.mean, out.cov, out.log_likelihood

    return _torch_entry(call, device, gradient=task == "gradient")._replace(compiles=kf.compiled)


def _log_density_in_gap(log_det_R: Any, m: int) -> Any:
    """Peers without gaps get H = 0 and y = 0 there. This is what such a step adds to their log-likelihood."""
    return -0.5 * (log_det_R + m * math.log(2 * math.pi))


def dynamax_entry(problem: Problem, task: str, device: str) -> Entry:
    import jax
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm import inference

    gaps, own, n = not problem.seen.all(), problem.F.ndim == 3, problem.F.shape[-1]
    dtype = problem.y.dtype

    def likelihood(out: Any, R: Any, seen: Any) -> Any:
        return out.marginal_loglik - (
            (1 - seen).sum() * _log_density_in_gap(jnp.linalg.slogdet(R)[1], len(R)) if gaps else 0
        )

    def one(parts: Any, y: Any, seen: Any) -> Any:
        F, H, Q, R = parts
        H = seen[:, None, None] * H if gaps else H
        model = inference.make_lgssm_params(jnp.zeros(n, dtype), jnp.eye(n, dtype=dtype), F, Q, H, R)
        if task == "smoother":
            out = inference.lgssm_smoother(model, y)
            return out.smoothed_means, out.smoothed_covariances, likelihood(out, R, seen)
        out = inference.lgssm_filter(model, y)
        total = likelihood(out, R, seen)
        return (out.filtered_means, out.filtered_covariances, total) if task == "filter" else total

    def batched(parts: Any, y: Any, seen: Any) -> Any:
        if len(y) == 1:
            return one(parts, y[0], seen[0])
        out_axes = 0 if task == "gradient" or own or gaps else (0, None, 0)
        return jax.vmap(one, (0 if own else None, 0, 0), out_axes)(parts, y, seen)

    return jax_entry(batched, (problem[:4], np.nan_to_num(problem.y), problem.seen.astype(dtype)), task, device)


def jax_entry(batched: Callable, inputs: tuple[Any, ...], task: str, device: str) -> Entry:
    import jax

    jax.config.update("jax_enable_x64", bool(inputs[1].dtype == np.float64))
    inputs = jax.device_put(inputs, jax.devices(torch.device(device).type)[0])
    function = jax.jit(jax.value_and_grad(lambda *inputs: batched(*inputs).sum()) if task == "gradient" else batched)
    answer = (lambda result: symmetric_gradients(result[0], *result[1])) if task == "gradient" else tuple
    return Entry(lambda: jax.block_until_ready(function(*inputs)), answer, compiles=True)


def torch_kf_entry(problem: Problem, task: str, device: str) -> Entry:
    from torch_kf import GaussianState, KalmanFilter

    parts, y = _tensors(problem, task, device)
    kf, n = KalmanFilter(*parts), problem.F.shape[-1]
    seen = None if problem.seen.all() else torch.tensor(problem.seen.T, device=device)[..., None, None]
    y = y.nan_to_num().transpose(0, 1).unsqueeze(-1).contiguous()
    gaps = y.new_tensor((~problem.seen).sum(1))
    prior = GaussianState(y.new_zeros(1, n, 1), torch.eye(n, dtype=y.dtype, device=device)[None])

    def call() -> Any:
        states, total = [], y.new_zeros(())
        for t, measure in enumerate(y):
            state, H = kf.predict(states[-1]) if t else prior, None if seen is None else seen[t] * parts[1]
            projection = kf.project(state, measurement_matrix=H)
            states.append(kf.update(state, measure, projection=projection, measurement_matrix=H))
            if task == "gradient":
                total = total + projection.log_likelihood(measure).sum()
        if task == "gradient":
            total = total - (gaps * _log_density_in_gap(parts[3].logdet(), y.shape[-2])).sum()
            return total, *torch.autograd.grad(total, parts)
        out = GaussianState(torch.stack([s.mean for s in states]), torch.stack([s.covariance for s in states]))
        out = kf.rts_smooth(out, inplace=True) if task == "smoother" else out
        return out.mean[..., 0].transpose(0, 1), out.covariance.transpose(0, 1)

    return _torch_entry(call, device, gradient=task == "gradient")


def simdkalman_entry(problem: Problem, task: str, device: str) -> Entry | None:
    """Its step functions, since its filter class neither shares covariances nor takes a model for each sequence."""
    from simdkalman import primitives

    if task == "gradient" or device != "cpu":
        return None
    (F, H, Q, R, y), n = problem, problem.F.shape[-1]
    update = primitives.update if problem.seen.all() else primitives.update_with_nan_check
    prior = np.zeros((len(y), n, 1), y.dtype), np.eye(n, dtype=y.dtype) + np.zeros_like(F).reshape(-1, n, n)

    def call() -> Any:
        states: list[Any] = []
        for t in range(y.shape[1]):
            states.append(update(*(primitives.predict(*states[-1], F, Q) if t else prior), H, R, y[:, t, :, None]))
        for t in reversed(range(len(states) - 1 if task == "smoother" else 0)):
            states[t] = primitives.smooth(*states[t], F, Q, *states[t + 1])
        means, covs = (np.stack(part, axis=1) for part in zip(*states, strict=True))
        return means[..., 0], covs

    return Entry(call)


def statsmodels_entry(problem: Problem, task: str, device: str) -> Entry | None:
    """Its compiled routines, without the result objects around them, on one sequence after another."""
    from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

    (batch, _, m), n = problem.y.shape, problem.F.shape[-1]
    passes = batch * (n * n + m * n + n * (n + 1) // 2 + m * (m + 1) // 2)
    if device != "cpu" or (task == "gradient" and passes > MOST_DIFFERENCED_PASSES):
        return None

    def build(i: int, dtype: Any) -> Any:
        F, H, Q, R = ((part[i] if part.ndim == 3 else part).astype(dtype) for part in problem[:4])
        model = kalman_smoother.KalmanSmoother(m, n, dtype=dtype)
        model.bind(np.ascontiguousarray(problem.y[i], dtype))
        for name, part in zip(_STATSMODELS_NAMES, (F, H, Q, R), strict=True):
            model[name] = part
        model["selection"] = np.eye(n, dtype=dtype)
        model.initialize_known(np.zeros(n, dtype), np.eye(n, dtype=dtype))
        model.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        return model

    if task == "gradient":
        model = build(0, np.complex128)
        # As its own score does: a complex Cholesky factorisation would conjugate the step.
        model.inversion_method = kalman_filter.INVERT_UNIVARIATE | kalman_filter.SOLVE_LU
        return Entry(lambda: _complex_step(model))
    models, kind = [build(i, problem.y.dtype) for i in range(batch)], "filtered" if task == "filter" else "smoothed"

    def call() -> Any:
        filtered = [model._filter() for model in models]
        return filtered if task == "filter" else [model._smooth() for model in models]

    def answer(results: Any) -> Any:
        return [[np.asarray(getattr(one, f"{kind}_{part}")).T for one in results] for part in ("state", "state_cov")]

    return Entry(call, answer)


_STATSMODELS_NAMES = "transition", "design", "state_cov", "obs_cov"


def _complex_step(model: Any) -> list[Any]:
    """The likelihood and its gradient the way statsmodels finds them: one complex pass for each free entry."""
    gradients, step, value = [], 1e-12, 0j
    for name in _STATSMODELS_NAMES:
        part = model[name].copy()
        gradient, symmetric = np.zeros(part.shape), name.endswith("cov")
        for i, j in np.ndindex(part.shape):
            if symmetric and j < i:
                gradient[i, j] = gradient[j, i]
                continue
            direction = np.zeros(part.shape)
            direction[i, j] = 1
            model[name] = part + 1j * step * ((direction + direction.T) / 2 if symmetric else direction)
            value = model.loglike(complex_step=True)
            gradient[i, j] = value.imag / step
        model[name] = part
        gradients.append(gradient)
    return [value.real, *gradients]


PEERS = {
    "dynamax": dynamax_entry,
    "torch-kf": torch_kf_entry,
    "simdkalman": simdkalman_entry,
    "statsmodels": statsmodels_entry,
}
