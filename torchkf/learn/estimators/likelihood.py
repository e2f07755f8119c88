"""Maximum likelihood in one call."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.filters import ExtendedKalmanFilter, Filter
from torchkf.learn.datasets.sequences import checked_data
from torchkf.learn.estimators.binding import bind
from torchkf.learn.estimators.optimise import minimise
from torchkf.learn.estimators.structures import Structure, check_structure, learnable_noise
from torchkf.models import Gaussian, StateSpaceModel, StructuredObservation, checks
from torchkf.models.bound import Evolution
from torchkf.models.learnable import InnovationDependentNoise
from torchkf.models.schedule import Schedule

_NOISES = ("process_noise", "observation_noise")
_MAX_DECADES = 30


class LikelihoodFit(NamedTuple):
    """The result of `maximum_likelihood`."""

    model: StateSpaceModel
    log_likelihood: Tensor  # (...)
    iterations: int
    converged: bool


def maximum_likelihood(
    model: StateSpaceModel | Filter,
    y: Any,
    prior: Gaussian,
    *,
    process_noise: Structure | None = None,
    observation_noise: Structure | None = None,
    times: Tensor | None = None,
    controls: Tensor | None = None,
    iterations: int = 200,
) -> LikelihoodFit:
    """Maximise the likelihood of the innovations by L-BFGS, with the filter's exact gradient.

    Every parameter of the model that requires a gradient is fitted, in place. So is each noise that is given a
    structure, which appears in the result's model as a plain matrix. A model without any parameter has both
    noises estimated as "diagonal". Sequences that share a parameter are pooled.

    Args:
        model: A model that holds the starting values, or a filter with such a model.
        y: (..., T, m), real or complex, with NaN for a missing entry.
        prior: The state at the first step; it may be diffuse.
        process_noise: "scalar" (a multiple of the starting value), "diagonal", "full" or "fixed".
        observation_noise: Likewise.
        times: (..., T), if the model needs them.
        controls: (..., T, k), likewise.
        iterations: The most steps of the optimiser.

    Returns:
        The fitted `model`, its `log_likelihood` (...), and whether the search `converged`. If not, it also warns.

    Raises:
        InputError: There is nothing to estimate, or a noise that is given a structure is not a constant covariance.

    Example:
        >>> import torch, torchkf
        >>> from torchkf.learn import maximum_likelihood
        >>> y = 2 * torch.randn(20, 200, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        >>> constant, prior = torchkf.StateSpaceModel(1.0, 1.0, 0.0, 1.0), torchkf.Gaussian(y.new_zeros(1), 1.0)
        >>> fit = maximum_likelihood(constant, y, prior, observation_noise="scalar")
        >>> round(fit.model.observation_noise.item())
        4
    """
    kf = model if isinstance(model, Filter) else ExtendedKalmanFilter(model)
    original = kf.model
    check_normalised(original)
    checks.check_count("iterations", iterations, 1)
    if not isinstance(original.observation, StructuredObservation):
        y = checked_data(y)
    structures = _structures(original, dict(zip(_NOISES, (process_noise, observation_noise), strict=True)))
    noises = _learnable_noises(original, structures, y, prior, times, controls)
    kf = _with_model(kf, original.replace(**noises))
    frozen = [getattr(original, name) for name, structure in structures.items() if structure == "fixed"]
    held = {id(p) for part in frozen for p in (part.parameters() if isinstance(part, nn.Module) else [part])}
    parameters = [p for p in kf.model.parameters() if p.requires_grad and id(p) not in held]
    if not parameters:
        raise InputError("nothing to estimate: both noises are fixed, and the model has no other parameter")
    size = int((~y.isnan()).sum()) if isinstance(y, Tensor) else len(y)

    def loss() -> Tensor:
        return -kf.log_likelihood(y, prior, times=times, controls=controls).sum() / max(size, 1)

    precision = torch.finfo(prior.mean.dtype).eps
    _find_common_level(loss, list(noises.values()))
    taken, slope = minimise(loss, parameters, iterations=iterations, tolerance=precision**0.55)
    # What is left to gain is about size * slope^2 for parameters of natural scale.
    converged = slope < max(0.03 * size**-0.5, precision**0.4)
    if not converged:
        warnings.warn(f"maximum likelihood has not converged after {taken} iterations", RuntimeWarning, stacklevel=2)
    with torch.no_grad():
        log_likelihood = kf.log_likelihood(y, prior, times=times, controls=controls)
        return LikelihoodFit(_written_back(original, noises), log_likelihood, taken, converged)


def check_normalised(model: StateSpaceModel) -> None:
    """Refuse a model whose 'likelihood' could be raised without bound."""
    noise = model.observation_noise
    if isinstance(noise, nn.Module) and any(isinstance(part, InnovationDependentNoise) for part in noise.modules()):
        raise InputError(
            "an observation noise that sees the present innovation defines no likelihood: train it on the true states"
        )


def _structures(model: StateSpaceModel, asked: dict[str, Structure | None]) -> dict[str, Structure]:
    nothing_else = not any(asked.values()) and not any(p.requires_grad for p in model.parameters())
    structures: dict[str, Structure] = {}
    for name, structure in asked.items():
        part = getattr(model, name)
        if structure is not None:
            check_structure(name, structure)
            structures[name] = structure
        elif isinstance(part, nn.Parameter) and part.requires_grad:  # free steps would leave the positive cone
            structures[name] = "full" if part.ndim else "scalar"
        elif nothing_else and part is not None:
            structures[name] = "diagonal"
    return structures


def _learnable_noises(
    model: StateSpaceModel, structures: dict[str, Structure], y: Any, prior: Gaussian, times: Any, controls: Any
) -> dict[str, nn.Module]:
    noises: dict[str, nn.Module] = {}
    for name, structure in structures.items():
        if structure == "fixed":
            continue
        if name == "process_noise":
            bound = Evolution(model, Schedule.of_sequence(prior.mean, None, times, controls), prior.mean).noise
        else:
            bound = bind(model, y, prior, times, controls)[1].noise
        if getattr(model, name) is None or bound.track is None or bound.track.varying:
            raise InputError(f"{name} is not a constant covariance: give it parameters instead of a structure")
        noises[name] = learnable_noise(name, bound.kind(bound.track.values.detach()), structure)
    return noises


def _with_model(kf: Filter, model: StateSpaceModel) -> Filter:
    twin = copy.copy(kf)
    twin._modules = {**kf._modules, "model": model}
    return twin


@torch.no_grad()
def _find_common_level(loss: Callable[[], Tensor], noises: list[nn.Module]) -> None:
    """Scale all noises by tens while that helps. From far away, L-BFGS would slide to where one of them is zero."""

    def shift(by: float) -> None:
        for noise in noises:
            noise.get_parameter("log_scale").add_(by)

    if not noises:
        return
    best = loss()
    for step in (math.log(10) / 2, -math.log(10) / 2):
        for _ in range(_MAX_DECADES):
            shift(step)
            trial = loss()
            if not trial < best:
                shift(-step)
                break
            best = trial


def _written_back(model: StateSpaceModel, noises: dict[str, nn.Module]) -> StateSpaceModel:
    plain = {}
    for name, noise in noises.items():
        matrix, part = noise().matrix, getattr(model, name)
        if isinstance(part, nn.Parameter):
            matrix = matrix if part.ndim else matrix[..., 0, 0]
            part.copy_(matrix if part.is_complex() else matrix.real)
        else:
            plain[name] = matrix
    return model.replace(**plain)
