"""The recurrent evolution of station TEC: as it is trained, mode by mode, and as calibration uses it."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters import Filter, KalmanFilter
from torchkf.learn import load_evolution
from torchkf.linalg import Covariance, Diagonal
from torchkf.models import Noise, StateSpaceModel, checks
from torchkf.models.learnable import RecurrentEvolution
from torchkf.radio.learned.modes import DESCRIPTORS, array_modes

QUANTITY = "tec"
SHIPPED = Path(__file__).with_name("ionosphere.ckpt")
_TYPICAL_ERROR_TECU = 1e-3


class _GivenNoise(Noise):
    """The variance that comes with each training sequence."""

    def forward(self, *, memory: Mapping[str, Tensor]) -> Covariance:
        return Diagonal(memory["variance"])


def ionosphere_filter(*, hidden: int = 24, rate: float = 2e-10, step: float = 6.0) -> Filter:
    """The filter to train on `IonosphereData`. Untrained, each station's TEC is an integrated random walk.

    Args:
        hidden: Size of the recurrent state.
        rate: Of that walk, in TECU^2 / s^3.
        step: The usual time between solutions, in seconds.
    """
    evolution = RecurrentEvolution(
        order=2,
        hidden=hidden,
        rate=rate,
        step=step,
        unit=_TYPICAL_ERROR_TECU,
        descriptors=DESCRIPTORS,
        quantity=QUANTITY,
    )
    measured = StateSpaceModel(1.0, torch.tensor([[1.0, 0.0]], dtype=torch.float64), 0.0, _GivenNoise())
    return KalmanFilter(evolution.attach(measured, pool_batch=True), "standard", validate=False)


def attach_ionosphere(
    model: StateSpaceModel,
    evolution: RecurrentEvolution | str | os.PathLike[str],
    *,
    values: Tensor | Sequence[int],
    rates: Tensor | Sequence[int],
    positions: Tensor,
    reference: int | None = None,
) -> StateSpaceModel:
    """A model in which the stations' TEC follows a trained evolution, and all other states their old dynamics.

    Args:
        model: Its time is in seconds.
        evolution: One that was trained on `IonosphereData`, or the checkpoint that holds it.
        values: The states that hold each station's TEC, in TECU.
        rates: Those that hold its rate, in TECU a second.
        positions: (stations, 2 or 3), in metres in any Cartesian frame.
        reference: A station that has no state, because the others' are relative to it. With none, the mean over
            the stations, which no visibility shows, is held constant.
    """
    evolution = load_ionosphere(evolution)
    checks.check_shape("positions", positions, "stations", "coordinates")
    checks.check_finite("positions", positions)
    if len(positions) < 2 or not (reference is None or 0 <= reference < len(positions)):
        raise InputError(
            f"expected two or more stations and a reference among them, not {len(positions)} and {reference}"
        )
    basis, descriptors = array_modes(positions)
    if reference is not None:
        basis = torch.cat([basis[:reference], basis[reference + 1 :]]) - basis[reference]
    return evolution.attach(model, values=values, rates=rates, basis=basis, descriptors=descriptors)


def load_ionosphere(source: RecurrentEvolution | str | os.PathLike[str]) -> RecurrentEvolution:
    """The evolution in a checkpoint, once it is known to be one of TEC. "learned" names the one that is shipped."""
    source = SHIPPED if source == "learned" else source
    evolution = source if isinstance(source, RecurrentEvolution) else load_evolution(source)
    if (evolution.quantity, evolution.order, evolution.descriptors) != (QUANTITY, 2, DESCRIPTORS):
        name = "the evolution" if source is evolution else source
        raise InputError(f"{name} was not trained for the ionosphere; train one on IonosphereData")
    return evolution
