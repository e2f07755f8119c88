"""Expectation-maximisation for linear models."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters import KalmanFilter
from torchkf.learn.datasets.sequences import checked_data
from torchkf.learn.estimators.binding import as_linear, bind, pooled
from torchkf.learn.estimators.em_statistics import Regression, observation_regression, transition_regression
from torchkf.linalg.basics import hermitian
from torchkf.models import Gaussian, StateSpaceModel, checks
from torchkf.models.processes import Process

_PAIRS = (("transition", "process_noise"), ("observation", "observation_noise"))
_PARTS = (*_PAIRS[0], *_PAIRS[1], "prior")


class ExpectationMaximisationFit(NamedTuple):
    """The result of `expectation_maximisation`."""

    model: StateSpaceModel
    prior: Gaussian
    log_likelihoods: Tensor  # (iterations + 1, ...): before any update, then after each


@torch.no_grad()
def expectation_maximisation(
    model: StateSpaceModel,
    y: Tensor,
    prior: Gaussian,
    *,
    estimate: Collection[str] = ("process_noise", "observation_noise"),
    diagonal: Collection[str] = (),
    iterations: int = 50,
    tolerance: float | None = None,
    controls: Tensor | None = None,
) -> ExpectationMaximisationFit:
    """Raise the likelihood of ``y`` (..., T, m) by alternating the smoother with closed-form updates.

    Sequences that share a matrix are pooled; a matrix with batch dimensions gets an estimate for each entry.

    Args:
        model: Linear, holding the starting values. It is not changed. Parts that are not estimated may vary in time.
        y: Real or complex, with NaN for a missing entry.
        prior: The state at the first step.
        estimate: Any of "transition", "observation", "process_noise", "observation_noise" and "prior".
        diagonal: The noises among them that are to be diagonal.
        iterations: The most updates to make.
        tolerance: Stop once an update raises the total log-likelihood by less than this.
        controls: (..., T, k), if the model has a control matrix.

    Returns:
        The new `model` and `prior`, and the `log_likelihoods` before any update and after each.

    Raises:
        InputError: The model is not linear, or a part that is to be estimated varies in time.

    Example:
        >>> import torch, torchkf
        >>> from torchkf.learn import expectation_maximisation
        >>> y = 2 * torch.randn(20, 200, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        >>> constant, prior = torchkf.StateSpaceModel(1.0, 1.0, 0.0, 1.0), torchkf.Gaussian(y.new_zeros(1), 1.0)
        >>> fit = expectation_maximisation(constant, y, prior, estimate=["observation_noise"], iterations=3)
        >>> round(fit.model.observation_noise.item())
        4
    """
    estimate, diagonal = ({names} if isinstance(names, str) else set(names) for names in (estimate, diagonal))
    _check_request(model, prior, estimate, diagonal)
    y = checked_data(y)
    history: list[Tensor] = []
    for remaining in reversed(range(checks.check_count("iterations", iterations, 0) + 1)):
        system = as_linear("EM", *bind(model, y, prior, None, controls), y.shape[-2])
        smoothed = KalmanFilter(model).smooth(y, prior, controls=controls, cross_cov=True)
        history.append(smoothed.log_likelihood)
        if not remaining or (
            tolerance is not None and len(history) > 1 and (history[-1] - history[-2]).sum() < tolerance
        ):
            break
        parts: dict[str, Tensor] = {}
        if estimate & set(_PAIRS[0]):
            parts |= _maximise(transition_regression(system, smoothed), _PAIRS[0], estimate, diagonal)
        if estimate & set(_PAIRS[1]):
            parts |= _maximise(observation_regression(system, smoothed, y), _PAIRS[1], estimate, diagonal)
        model = model.replace(**parts)
        if "prior" in estimate:
            prior = _first_state(prior, smoothed.mean[..., 0, :], smoothed.cov[..., 0, :, :])
    return ExpectationMaximisationFit(model, prior, torch.stack(history))


def _check_request(model: StateSpaceModel, prior: Gaussian, estimate: set[str], diagonal: set[str]) -> None:
    if not estimate or estimate - set(_PARTS):
        raise InputError(f"estimate must name some of {', '.join(_PARTS)}, not {sorted(estimate)}")
    if diagonal - (estimate & {"process_noise", "observation_noise"}):
        raise InputError(f"diagonal may name only noises that are estimated, not {sorted(diagonal)}")
    if isinstance(model.transition, Process):
        raise InputError("EM needs a model of matrices; for a continuous-time process use maximum_likelihood")
    if "prior" in estimate and prior.flat is not None:
        raise InputError("a diffuse prior has nothing to estimate: give a wide proper one, or leave 'prior' out")


def _maximise(data: Regression, names: tuple[str, str], estimate: set[str], diagonal: set[str]) -> dict[str, Tensor]:
    matrix_name, noise_name = names
    for name, value in zip(names, (data.matrix, data.noise), strict=True):
        if name in estimate and value.shape[-3] > 1:
            raise InputError(f"{name} varies in time; EM estimates constant matrices")
    parts, change = {}, None
    if matrix_name in estimate:
        change = data.best_change(matrix_name)
        parts[matrix_name] = (data.matrix + change)[..., 0, :, :]
    if noise_name in estimate:
        noise = data.best_noise(change)
        parts[noise_name] = torch.diag_embed(noise.diagonal(dim1=-2, dim2=-1)) if noise_name in diagonal else noise
    return parts


def _first_state(prior: Gaussian, mean: Tensor, cov: Tensor) -> Gaussian:
    batch = tuple(prior.mean.shape[:-1])
    count = mean[..., 0].numel() / prior.mean[..., 0].numel()
    centre = pooled(mean, batch, 1) / count
    offset = (mean - centre)[..., None]
    return Gaussian(centre, hermitian(pooled(cov + offset @ offset.mH, batch, 2) / count))
