"""The paper's parts, put together as a core filter."""

import math

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters import ExtendedKalmanFilter, Filter, UnscentedKalmanFilter
from torchkf.models.state_space import StateSpaceModel
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.paper.evolution import PolynomialEvolution
from torchkf.radio.paper.observation import RepresentedVisibilities
from torchkf.radio.paper.process_noise import ResidualScaledNoise
from torchkf.radio.state import StateLayout

EVOLUTIONS = ("random-walk", "polynomial")
# Degree and timescale in seconds, from sections 5.1.2 and 5.2. Quantities that the paper lacks are treated as clocks.
_POLYNOMIALS = {"clock": (1, 300.0), "screen": (2, 60.0), "tec": (2, 60.0), "pointing": (2, 300.0)}
_STOCHASTIC_SECONDS = 360.0
# The paper gives no alpha. Points this many standard deviations out match a Gaussian's fourth moment along each axis.
_SIGMA_POINT_RADIUS = math.sqrt(3)


def build_filter(
    equation: MeasurementEquation,
    layout: StateLayout,
    *,
    noise: float,
    process_noise: Tensor,
    filter: str = "unscented",
    representation: str | None = None,
    regularisation: float | None = None,
    adaptive_noise: float | None = None,
    evolution: str | None = None,
) -> Filter:
    """A filter over the state of ``layout``. Its steps take `Visibilities`, ``time`` and ``dt`` in seconds.

    Args:
        equation: the measurement equation.
        layout: how the state holds its values.
        noise: a visibility's complex noise variance times its weight.
        process_noise: (n,) the variance that each state gains in a second.
        filter: ``unscented``, as in the paper, or ``extended``.
        representation: ``visibility`` (the default), ``real``, ``phase``, ``image-real`` or ``image-amplitude``.
        regularisation: gamma of eq. 24.
        adaptive_noise: the timescale of eq. 30 in seconds, which switches eq. 29 on.
        evolution: ``random-walk`` (the default), or ``polynomial``, which takes over after six minutes.
    """
    if evolution not in (None, *EVOLUTIONS):
        raise InputError(f"unknown evolution '{evolution}'; choose from {', '.join(EVOLUTIONS)}")
    if filter not in ("unscented", "extended"):
        raise InputError(f"unknown filter '{filter}'; choose from unscented, extended")
    model = StateSpaceModel(
        transition=_polynomials(layout) if evolution == "polynomial" else 1.0,
        observation=RepresentedVisibilities(
            equation,
            layout,
            noise=noise,
            representation="visibility" if representation is None else representation,
            regularisation=regularisation or 0.0,
        ),
        process_noise=ResidualScaledNoise(process_noise, timescale=adaptive_noise),
    )
    if filter == "extended":
        return ExtendedKalmanFilter(model)
    return UnscentedKalmanFilter(model, alpha=_SIGMA_POINT_RADIUS / math.sqrt(layout.size))


def _polynomials(layout: StateLayout) -> PolynomialEvolution:
    degree, timescale = torch.zeros_like(layout.station), torch.zeros_like(layout.sigma)
    for name, part in layout.slices.items():
        degree[part], timescale[part] = _POLYNOMIALS.get(name, _POLYNOMIALS["clock"])
    return PolynomialEvolution(degree, timescale, start=_STOCHASTIC_SECONDS)
