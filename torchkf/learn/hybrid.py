"""A hybrid filter from plain numbers, so that a configuration file can describe one without any code."""

from typing import Any

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.filters import ExtendedKalmanFilter, Filter
from torchkf.learn.estimators.structures import Structure, check_structure, learnable_noise
from torchkf.linalg import Dense
from torchkf.linalg.basics import as_matrix
from torchkf.models import StateSpaceModel, checks
from torchkf.models.learnable import CorrectionNetwork, LearnableMatrix, RecurrentEvolution, Residual

Matrix = list[list[float]]


def hybrid_filter(
    *,
    transition: Matrix,
    observation: Matrix,
    process_noise: Matrix | float,
    observation_noise: Matrix | float,
    process_noise_structure: Structure = "diagonal",
    observation_noise_structure: Structure = "diagonal",
    transition_free: list[list[bool]] | None = None,
    observation_free: list[list[bool]] | None = None,
    transition_network: list[int] | None = None,
    observation_network: list[int] | None = None,
    state_centre: list[float] | float = 0.0,
    state_spread: list[float] | float = 1.0,
    recurrent: int | None = None,
) -> Filter:
    """The extended filter of a real linear model in double precision, with the learned corrections asked for.

    Its steps are all alike: it uses neither times nor controls.

    Args:
        transition: F (n, n).
        observation: H (m, n).
        process_noise: Q (n, n), or a variance.
        observation_noise: R (m, m), or a variance.
        process_noise_structure: How Q is learned: "scalar", "diagonal", "full" or "fixed".
        observation_noise_structure: Likewise for R.
        transition_free: True for the entries of F that are learned; by default none is.
        observation_free: Likewise for H.
        transition_network: Hidden widths of a network that adds to F x, if there is to be one.
        observation_network: Likewise for H x.
        state_centre: A typical state, for the networks.
        state_spread: The typical distance from it.
        recurrent: Size of a `RecurrentEvolution` that all states share, if there is to be one.
    """
    F, H = _matrix("transition", transition), _matrix("observation", observation)
    n, m = len(F), len(H)
    checks.check_shape("transition", F, n, n)
    checks.check_shape("observation", H, m, n, why=f" for {n} states")
    Q, R = _covariance("process_noise", process_noise, n), _covariance("observation_noise", observation_noise, m)
    scaling = {"centre": state_centre, "spread": state_spread}
    model = StateSpaceModel(
        _map(F, transition_free, transition_network, Q, scaling),
        _map(H, observation_free, observation_network, R, scaling),
        _noise("process_noise", Q, process_noise_structure),
        _noise("observation_noise", R, observation_noise_structure),
    )
    if recurrent is not None:
        model = RecurrentEvolution(hidden=recurrent).attach(model)
    return ExtendedKalmanFilter(model)


def _matrix(name: str, rows: Any, dtype: torch.dtype = torch.float64) -> Tensor:
    try:
        matrix = torch.as_tensor(rows, dtype=dtype)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} must be rows of numbers, all equally long") from error
    if matrix.numel() == 0:
        raise InputError(f"{name} is empty")
    return matrix


def _covariance(name: str, value: Matrix | float, size: int) -> Tensor:
    matrix = as_matrix(_matrix(name, value), size)
    checks.check_shape(name, matrix, size, size)
    checks.check_covariance(name, matrix)
    return matrix


def _map(matrix: Tensor, free: Any, hidden: list[int] | None, noise: Tensor, scaling: dict[str, Any]) -> Any:
    part = matrix if free is None else LearnableMatrix(matrix, free=_matrix("free", free, torch.bool))
    if hidden is None:
        return part
    # A correction is expected to be about as large as the noise that has so far stood in for it.
    network = CorrectionNetwork(matrix.shape[1], len(matrix), hidden=hidden, size=noise.diagonal().sqrt(), **scaling)
    return Residual(part, network.double())


def _noise(name: str, start: Tensor, structure: Structure) -> nn.Module | Tensor:
    check_structure(f"{name}_structure", structure)
    return start if structure == "fixed" else learnable_noise(name, Dense(start), structure)
