"""How far a file's weights can be believed: whether, along each baseline, they follow the size of the residuals."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.radio.solver.constant.baselines import quotient
from torchkf.radio.solver.constant.ratios import Ratios
from torchkf.radio.solver.evidence.snapshot import power

_POWERS = (1.0, 0.5, 0.0)
_UNEVEN = 0.5  # the rms of their logarithms, from which wrong weights cost more than a few per cent of noise
_WORTH, _LEAST_ODDS = 0.1, 10.0  # the log-likelihood that another power must gain: for each datum, and in all


def uneven(runs: Sequence[Ratios]) -> bool:
    """Whether the weights vary enough along the baselines to matter."""
    sums: Tensor | int = 0
    for run in runs:
        logarithm = run.weight.log().nan_to_num_(0.0, 0.0, 0.0)
        sums = sums + torch.stack([_summed(x) for x in (run.weight.sign(), logarithm, logarithm.square())])
    count, first, second = torch.as_tensor(sums)
    return bool((second - quotient(first**2, count)).sum() > _UNEVEN**2 * count.sum())


def trusted_power(residuals: Sequence[Ratios], weights: Sequence[Tensor]) -> float:
    """The power of the file's ``weights`` that is likeliest to be inverse variances, but for a factor a baseline.

    ``residuals`` are the same data over their fitted model, under those weights.
    """
    count: Tensor | int = 0
    squares: Tensor | int = 0
    logarithms = 0.0
    for run, weight in zip(residuals, weights, strict=True):
        seen, white = run.weight > 0, (run.weight * power(run.values - 1)).double()
        weight = weight.double().where(seen, 1)
        count, logarithms = count + _summed(seen), logarithms + float(weight.log().sum())
        squares = squares + torch.stack([_summed(white * weight ** (trial - 1)) for trial in _POWERS])
    spread = (count * torch.as_tensor(squares).log()).nan_to_num(0.0, 0.0, 0.0).sum((1, 2)).tolist()
    odds = [trial * logarithms - cost for trial, cost in zip(_POWERS, spread, strict=True)]
    needed = max(_LEAST_ODDS, _WORTH * float(torch.as_tensor(count).sum()))
    return _POWERS[odds.index(max(odds))] if max(odds) > odds[0] + needed else 1.0


def _summed(values: Tensor) -> Tensor:
    return values.sum((1, 2), dtype=torch.float64)
