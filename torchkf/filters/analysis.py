"""One update as a function, with no model or filter around it."""

from torch import Tensor

from torchkf.filters.conditioning import conclude, condition_on_information
from torchkf.filters.forms import SQUARE_ROOT
from torchkf.filters.kalman import KalmanFilter
from torchkf.linalg.precision import in_full_precision
from torchkf.models.gaussian import Gaussian, symmetrised
from torchkf.models.information import Information, checked_information
from torchkf.models.noise import Noise
from torchkf.models.state_space import StateSpaceModel
from torchkf.models.update import Update


def analyse(
    prior: Gaussian,
    y: Tensor,
    observation: Tensor,
    observation_noise: Tensor | Noise | float,
    *,
    form: str | None = None,
) -> Gaussian:
    """The best linear unbiased estimate from a prior and ``y`` (..., m) (D'Amore et al. 2012, case study 4)."""
    return KalmanFilter(StateSpaceModel(1.0, observation, 0.0, observation_noise), form).update(prior, y)


@in_full_precision
def absorb(belief: Gaussian, information: Information) -> Update:
    """Condition on observations summarised at the belief's mean, in O(n^3) however many they are."""
    terms, belief = (
        checked_information("information", information, belief.mean, belief.spread.size),
        symmetrised(belief),
    )
    correction = condition_on_information(SQUARE_ROOT, belief.spread, belief.flat, terms)
    return conclude(belief, correction, terms.count)._replace(information=terms, source=belief.spread)
