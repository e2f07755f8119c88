"""Autocovariance least squares: Q and R from the correlations that a mistuned filter leaves in its innovations."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters import KalmanFilter
from torchkf.learn.datasets.sequences import checked_data
from torchkf.learn.estimators.autocovariance_fit import Unknown, fit_moments
from torchkf.learn.estimators.autocovariance_moments import InnovationMoments
from torchkf.learn.estimators.binding import as_linear, bind
from torchkf.learn.estimators.structures import Structure, check_structure
from torchkf.linalg import Dense
from torchkf.linalg.basics import joint_shape, with_batch
from torchkf.models import Gaussian, PerStep, StateSpaceModel, checks
from torchkf.models.linear_system import LinearSystem

# A round may lower a noise by no more than this, since a filter tuned to no noise at all would stop listening.
_MIN_LEVEL = 0.01


class AutocovarianceFit(NamedTuple):
    """The result of `autocovariance_least_squares`."""

    model: StateSpaceModel
    process_noise: Tensor  # (..., n, n)
    observation_noise: Tensor  # (..., m, m)


class _Problem(NamedTuple):
    """The sequences (K, T, m) that share one model."""

    F: Tensor
    H: Tensor
    push: Tensor | None  # (K, T - 1, n)
    y: Tensor  # without its offset
    prior: Gaussian
    lags: int
    burn_in: int


@torch.no_grad()
def autocovariance_least_squares(
    model: StateSpaceModel,
    y: Tensor,
    prior: Gaussian,
    *,
    process_noise: Structure = "diagonal",
    observation_noise: Structure = "diagonal",
    lags: int = 8,
    burn_in: int | None = None,
    rounds: int = 4,
    controls: Tensor | None = None,
) -> AutocovarianceFit:
    """Estimate Q and R by matching the autocovariances of the innovations, which are linear in both.

    It needs no Gaussian noise and has no local optimum. The estimates are positive semi-definite. Sequences that
    share a model are pooled; a model with batch dimensions gets an estimate for each entry.

    Args:
        model: Linear, with constant matrices and a rough guess of both noises. Offsets may vary in time.
        y: (..., T, m), real or complex. Entries may be missing only during the burn-in.
        prior: The state at the first step.
        process_noise: "scalar" (a multiple of the guess), "diagonal", "full" or "fixed".
        observation_noise: Likewise.
        lags: How many lags to match, beyond lag zero.
        burn_in: Steps left out while the filter's gain settles. By default a fifth of them, and at most 200.
        rounds: The most passes over the data. All but the last only bring the levels of the guesses closer.
        controls: (..., T, k), if the model has a control matrix.

    Returns:
        The estimated `process_noise` and `observation_noise`.

    Raises:
        InputError: The model is not linear and constant, or ``y`` is too short or has gaps after the burn-in.

    Example:
        >>> import torch, torchkf
        >>> from torchkf.learn import autocovariance_least_squares
        >>> y = 2 * torch.randn(20, 200, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        >>> constant, prior = torchkf.StateSpaceModel(0.5, 1.0, 0.0, 1.0), torchkf.Gaussian(y.new_zeros(1), 1.0)
        >>> fit = autocovariance_least_squares(constant, y, prior, process_noise="fixed")
        >>> round(fit.observation_noise.item())
        4
    """
    structures = (process_noise, observation_noise)
    for name, structure in zip(("process_noise", "observation_noise"), structures, strict=True):
        check_structure(name, structure)
    if structures == ("fixed", "fixed"):
        raise InputError("nothing to estimate: both noises are fixed")
    y = checked_data(y)
    evolution, measurement = bind(model, y, prior, None, controls)
    steps = y.shape[-2]
    system = as_linear("autocovariance least squares", evolution, measurement, steps)
    burn_in = min(steps // 5, 200) if burn_in is None else checks.check_count("burn_in", burn_in, 0)
    _check_data(system, y, checks.check_count("lags", lags, 1), burn_in)
    matrices = [part[..., 0, :, :] for part in _matrices(system).values()]
    batch = joint_shape(*(part.shape[:-2] for part in matrices))
    estimates = []
    for index in itertools.product(*map(range, batch)):
        F, H, Q, R = (with_batch(part, batch, 2)[index] for part in matrices)
        problem = _Problem(F, H, *_members(system, y, prior, batch, index), lags, burn_in)
        estimates.append(_estimate(problem, Q, R, structures, checks.check_count("rounds", rounds, 1)))
    Q, R = (torch.stack(parts).unflatten(0, (*batch, 1)).squeeze(-3) for parts in zip(*estimates, strict=True))
    return AutocovarianceFit(model.replace(process_noise=Q, observation_noise=R), Q, R)


def _matrices(system: LinearSystem) -> dict[str, Tensor]:
    return {name: getattr(system, name) for name in ("transition", "observation", "process_noise", "observation_noise")}


def _check_data(system: LinearSystem, y: Tensor, lags: int, burn_in: int) -> None:
    for name, part in _matrices(system).items():
        if part.shape[-3] > 1:
            raise InputError(f"{name} varies in time; autocovariance least squares needs constant matrices")
    if y.shape[-2] - burn_in <= lags:
        raise InputError(f"y has {y.shape[-2]} steps; expected more than burn_in + lags = {burn_in + lags}")
    if y[..., burn_in:, :].isnan().any():
        raise InputError("y has gaps after the burn-in, which unsettle the gain; use EM or maximum likelihood")


def _members(
    system: LinearSystem, y: Tensor, prior: Gaussian, batch: tuple[int, ...], index: tuple[int, ...]
) -> tuple[Tensor | None, Tensor, Gaussian]:
    """The offsets, data and prior of the sequences that entry ``index`` of the model's batch serves."""
    push = system.transition_offset
    y = y if system.observation_offset is None else y - system.observation_offset
    whole = joint_shape(batch, y.shape[:-2], prior.mean.shape[:-1], () if push is None else push.shape[:-2])
    where = (..., *(slice(None) if size == 1 else i for i, size in zip(index, batch, strict=True)))

    def take(tensor: Tensor, event_ndim: int) -> Tensor:
        event = tensor.shape[tensor.ndim - event_ndim :]
        return with_batch(tensor, whole, event_ndim)[(*where, *[slice(None)] * event_ndim)].reshape(-1, *event)

    # Any start serves once the gain has settled, and a shared one lets the sequences share their covariance.
    flat = None if prior.flat is None else take(prior.flat, 2)[0]
    start = Gaussian.of(take(prior.mean, 1), Dense(take(prior.spread.matrix, 2)[0]), flat)
    return None if push is None else take(push, 2).expand(-1, y.shape[-2] - 1, -1), take(y, 2), start


def _estimate(
    problem: _Problem, Q: Tensor, R: Tensor, structures: tuple[Structure, Structure], rounds: int
) -> tuple[Tensor, Tensor]:
    for remaining in reversed(range(rounds)):
        process = Unknown.around("process_noise", Q, structures[0])
        observation = Unknown.around("observation_noise", R, structures[1], definite=True)
        moments, measured, count = _moments(problem, process, observation)
        if remaining:
            levels = fit_moments(moments, measured, count, process.as_level(), observation.as_level(), rough=True)
            q, r = (max(float(level.real.flatten()[0]), _MIN_LEVEL) for level in levels)
            if max(abs(math.log(q)), abs(math.log(r))) > math.log(1.5):
                Q, R = q * Q, r * R
                continue
        break
    shapes = fit_moments(moments, measured, count, process, observation)
    return process.covariance(shapes[0]), observation.covariance(shapes[1])


def _moments(problem: _Problem, process: Unknown, observation: Unknown) -> tuple[InnovationMoments, Tensor, int]:
    """Filter the whitened data with the present guesses."""
    H, y = observation.whiten(problem.H), observation.whiten(problem.y.mT).mT
    if H.is_complex() and not problem.F.is_complex():  # to a real state a complex datum is two real ones
        H, y = math.sqrt(2) * torch.cat([H.real, H.imag], -2), math.sqrt(2) * torch.cat([y.real, y.imag], -1)
    push = None if problem.push is None else PerStep(problem.push)
    model = StateSpaceModel(problem.F, H, process.guess(), 1.0, transition_offset=push)
    innovations: list[Tensor] = []
    for update in KalmanFilter(model).steps(y, problem.prior):
        assert update.innovation is not None
        innovations.append(update.innovation)
    if update.prior.flat is not None and update.prior.flat.any():
        raise InputError("the data do not determine every state, so the prior cannot be diffuse")
    predicted = update.prior.spread.matrix
    predicted = predicted.reshape(-1, *predicted.shape[-2:])[0]
    moments = InnovationMoments(problem.F, H, predicted, lags=problem.lags, horizon=y.shape[-2], full=observation.full)
    kept = torch.stack(innovations[problem.burn_in :], -2)
    return moments, moments.measured(kept), kept[..., 0].numel()
