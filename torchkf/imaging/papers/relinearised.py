"""The iterated Kalman smoother, for an image that is estimated together with the array's geometry."""

from collections.abc import Sequence

from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters import KalmanFilter
from torchkf.linalg import Dense
from torchkf.models import Gaussian, Information, StateSpaceModel, StructuredObservation


class Relinearised(StructuredObservation):
    """An observation whose data come with the state to linearise at; None stands for the prediction."""

    def __init__(self, observation: StructuredObservation) -> None:
        super().__init__()
        self.observation = observation

    def information(self, state: Tensor, y: tuple[Tensor, Tensor | None]) -> Information:
        point = state if y[1] is None else y[1]
        return self.observation.information(point, y[0]).shifted(state - point)


def smooth_jointly(
    model: StateSpaceModel, visibilities: Sequence[Tensor], prior: Gaussian, *, passes: int = 6
) -> Gaussian:
    """The smoothed states (..., step, n), with every pass linearised along the result of the one before.

    A direction's error shows only in proportion to its pixel's power. A filter linearises at early, poor images, takes
    their errors for knowledge of the directions, and keeps it; the passes undo that.

    Args:
        model: One with a structured observation, such as `VisibilityObservation.model` gives.
        visibilities: A matrix (..., M, M) for each step.
        prior: The belief at the first step.
        passes: How many times to smooth.

    Raises:
        InputError: The observation is not structured, or there is no pass.
    """
    if not isinstance(model.observation, StructuredObservation) or passes < 1:
        raise InputError("smooth_jointly needs a model with a structured observation, and at least one pass")
    kf = KalmanFilter(model.replace(observation=Relinearised(model.observation)))
    result = kf.smooth([(y, None) for y in visibilities], prior)
    for _ in range(passes - 1):
        result = kf.smooth(list(zip(visibilities, result.mean.unbind(-2), strict=True)), prior)
    return Gaussian.of(result.mean, Dense(result.cov))
