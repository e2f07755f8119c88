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
    """The best linear unbiased estimate from a prior and ``y`` (..., m) (D'Amore et al. 2012, case study 4).

    Returns:
        The posterior. With a noise of zero it obeys ``observation @ x = y`` exactly.

    Example:
        >>> import torchkf
        >>> torchkf.analyse(torchkf.Gaussian([0, 0], 1), [2], [[1, 1]], 0).mean
        tensor([1.0000, 1.0000], dtype=torch.float64)
    """
    return KalmanFilter(StateSpaceModel(1.0, observation, 0.0, observation_noise), form).update(prior, y)


@in_full_precision
def absorb(belief: Gaussian, information: Information) -> Update:
    """Condition on observations summarised at the belief's mean, in O(n^3) however many they are.

    Returns:
        The step's `Update`, whose ``belief`` is the posterior.

    Example:
        >>> import torch, torchkf
        >>> terms = torchkf.Information.from_whitened(torch.ones(3, 1), torch.tensor([1.0, 2.0, 5.0]))
        >>> torchkf.absorb(torchkf.Gaussian(torch.zeros(1), 1.0), terms).belief.mean
        tensor([2.])
    """
    terms, belief = (
        checked_information("information", information, belief.mean, belief.spread.size),
        symmetrised(belief),
    )
    correction = condition_on_information(SQUARE_ROOT, belief.spread, belief.flat, terms)
    return conclude(belief, correction, terms.count)._replace(information=terms, source=belief.spread)
