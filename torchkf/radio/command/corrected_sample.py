"""What the page of plots shows of the corrected data, from a few steps spread over each field."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.radio.solver.constant.baselines import quotient
from torchkf.radio.solver.constant.ratios import baselines_of, parallel_hands
from torchkf.radio.solver.evidence.snapshot import power
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import StepSource
from torchkf.visibilities.data import Visibilities

_STEPS = 24
_VISIBILITIES = 20_000_000


@dataclass(frozen=True)
class CorrectedSample:
    """Shares have a first axis of 2: the data that came flagged, and those that have no solution.

    Attributes:
        lengths, means: for each field, the uv distance in wavelengths and the corrected parallel hands' mean over the
            band, (point,), a point being a baseline at a step.
        by_station, by_channel: (2, station) and (2, channel).
    """

    lengths: list[Tensor]
    means: list[Tensor]
    by_station: Tensor
    by_channel: Tensor


def _band_means(step: Visibilities, corrected: Tensor, hands: list[int], counts: Tensor) -> Tensor:
    """(baseline,) over these ``hands``. What is flagged and what has no solution are added to ``counts``."""
    sums, total = corrected.new_zeros(len(corrected)), torch.zeros(len(corrected), dtype=corrected.real.dtype)
    for hand in hands:
        values, weight = corrected[..., hand], step.weight[..., hand]
        counts[0] += weight == 0
        counts[1] += values.real.isnan()
        # Weights go with the square of the gain that was taken out. All baselines weigh the band alike.
        weight = (weight * power(step.data[..., hand]) / power(values)).nan_to_num_(0.0, 0.0)
        weight = weight.sign() * weight.mean(0)
        sums, total = sums + values.nan_to_num(0.0, 0.0, 0.0).mul_(weight).sum(1), total + weight.sum(1)
    return quotient(sums, total)


def corrected_sample(result: Calibration, sources: Sequence[StepSource]) -> CorrectedSample:
    """``sources`` are the fields."""
    observation = result.equation.observation.to("cpu")
    hands, per_metre = parallel_hands(observation), float(observation.frequencies.mean()) / SPEED_OF_LIGHT
    most = max(1, min(_STEPS, _VISIBILITIES // torch.Size(observation.shape).numel()))
    lengths, means, counts, total = [], [], torch.zeros(2, *observation.shape[:2]), 0
    for source in sources:
        steps, points = len(source.observation.times), []
        for place in torch.linspace(0, steps - 1, min(most, steps)).long().tolist():
            step = next(iter(source.steps(place, place + 1))).to("cpu")
            mean = _band_means(step, result.corrected(step).cpu(), hands, counts)
            points.append((step.uvw[mean != 0, :2].norm(dim=-1) * per_metre, mean[mean != 0]))
            total += len(hands)
        lengths.append(torch.cat([length for length, _ in points]))
        means.append(torch.cat([mean for _, mean in points]))
    shares, baselines = counts / total, baselines_of(observation)
    by_station = baselines.gather(shares.mean(-1).T) / baselines.gather(torch.ones(shares.shape[1], 1))
    return CorrectedSample(lengths, means, by_station.T, shares.mean(1))
