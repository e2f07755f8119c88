"""The cross hands of data whose gains are known, and whether they show differential Faraday rotation."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.radio.jones.algebra import from_correlations, sandwich, unpack
from torchkf.radio.solver.constant.baselines import Baselines, quotient
from torchkf.radio.solver.constant.ratios import baselines_of
from torchkf.radio.solver.evidence.snapshot import power
from torchkf.radio.solver.result import Calibration
from torchkf.visibilities.data import Visibilities

_CHUNK_ELEMENTS = 1 << 17  # baselines times channels
_ROTATED = 5.0  # times the power that leakage and noise put into the same pattern
_WORTH = 0.01  # of the cross hands' power, noise included


class CrossHands(NamedTuple):
    """Some ``rows`` of a step, which are these ``baselines``, without the receivers' gains.

    Attributes:
        data, weight: (baseline, channel, 2) the `paired` cross hands over the total intensity, and their weights.
        model: (baseline, channel, 4) the whole model over that intensity.
    """

    rows: slice
    baselines: Baselines
    data: Tensor
    weight: Tensor
    model: Tensor


def paired(values: Tensor) -> Tensor:
    """(..., 2) with the second conjugated."""
    return torch.stack([values[..., 0], values[..., 1].conj()], -1)


def cross_hands(step: Visibilities, result: Calibration) -> Iterator[CrossHands]:
    """A step of all four correlations, a few baselines at a time. The leakage of ``result`` stays in the data."""
    number, step = result._find(step)
    observation, constants = result.equation.observation, result.constants
    assert constants is not None
    every, (receiver, tracked) = baselines_of(observation), result._tracked_model(number, step)
    undo, length = receiver.reciprocal(), max(1, _CHUNK_ELEMENTS // len(observation.frequencies))
    gains = receiver * constants.response * (constants.valid.all(-1) & result.tracked[number, :, None])[..., None]
    for rows in (slice(start, start + length) for start in range(0, len(every.first), length)):
        first, second = every.first[rows], every.second[rows]
        model = sandwich(undo[first], unpack(tracked[rows]).flatten(-2), undo[second])
        intensity = (model[..., :1] + model[..., 3:]) / 2
        factor = gains[first] * gains[second].flip(-1).conj() * intensity
        data, weight = (from_correlations(x[rows], observation.hands)[..., 1:3] for x in (step.data, step.weight))
        yield CrossHands(
            rows,
            Baselines(first, second, every.stations),
            paired(quotient(data.to(factor.dtype) * factor.conj(), power(factor))),
            weight.float() * power(factor) * data.ne(0),
            model * quotient(intensity.conj(), power(intensity)),
        )


def show_rotation(steps: Iterable[Visibilities], result: Calibration) -> bool:
    """Whether the cross hands of linear feeds look rotated, by an angle for each station and step.

    A rotation makes the two opposite and real. Leakage and noise put as much into the imaginary part of that pattern.
    """
    observation = result.equation.observation
    baselines, shape = baselines_of(observation), (SPEED_OF_LIGHT / observation.frequencies).square().float()
    explained, total = observation.frequencies.new_zeros(2), 0.0
    for step in steps:
        sums, weights = [], []
        for part in cross_hands(step, result):
            left, weight = part.data - paired(part.model[..., 1:3]), part.weight.double()
            sums.append(((weight * left).diff(dim=-1)[..., 0] * shape).sum(1))
            weights.append((weight.sum(-1) * shape**2).sum(1))
            total += float((weight * power(left)).sum())
        # `gather` changes the sign of an imaginary part at a baseline's second end, as a difference of angles needs.
        pull = baselines.gather(1j * torch.view_as_real(torch.cat(sums))).imag
        explained += quotient(pull**2, baselines.gather(torch.cat(weights))[:, None]).sum(0)
    real, imaginary = explained.tolist()
    return real > _ROTATED * imaginary and real - imaginary > _WORTH * total
