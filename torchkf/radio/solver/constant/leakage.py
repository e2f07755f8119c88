"""Each feed's constant leakage in every channel, from the cross hands of data whose gains are known.

With d the leakage of a station's first feed and e that of its second, the first cross hand over the total intensity
is d_p + conj(e_q), and the conjugate of the second is conj(e_p) + d_q. Adding c to every d and taking it from every
conj(e) changes nothing, so the means of the two over the stations are made equal.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkf.radio.jones.algebra import sandwich
from torchkf.radio.solver.constant.band import Segment
from torchkf.radio.solver.constant.baselines import Baselines, quotient
from torchkf.radio.solver.constant.ratios import baselines_of
from torchkf.radio.solver.constant.smoothing import smooth_spectra
from torchkf.radio.solver.cross_hands import CrossHands, cross_hands, paired
from torchkf.radio.solver.evidence.snapshot import power
from torchkf.radio.solver.evidence.sums import NOISE_FLOOR
from torchkf.radio.solver.result import Calibration
from torchkf.visibilities.data import Observation, Visibilities

_ITERATIONS, _SETTLED = 12, 1e-7  # at most; and the power of a step that ends them, over the solution's
_CHUNK_ELEMENTS = 1 << 16  # baselines times channels, so that the iterations stay in the processor's cache
_RIDGE = 1e-4  # of a feed's own precision; it settles what a few baselines leave open
_POLARISED = 6.0  # the power of the common part over what the mean of random leakages would have
_WORTH = 0.2  # of the cross hands' power, noise included
_GATE = 25.0  # times a step's median square


@dataclass(frozen=True)
class Leakage:
    """Arrays are (station, channel, feed).

    Attributes:
        values, variance: the leakage, and the mean square of its error.
        measured: whether there are data.
        cross_phase: (step,) see `Constants`; None if it does not vary.
        detected: whether leakage is significant, and explains most of the cross hands' signal and a fair part of
            their power.
        polarisation: the share of the intensity that was taken for the source's polarisation and not for leakage.
        choices: the smoothness in each segment of the band.
    """

    values: Tensor
    variance: Tensor
    measured: Tensor
    cross_phase: Tensor | None
    detected: bool
    polarisation: float
    choices: Sequence[Tensor | None]


class _CrossSums:
    """Of the two ratios x above with weights w: w and w x over time, (baseline, channel, 2); 1 and w |x|^2 over all."""

    def __init__(self, observation: Observation) -> None:
        self.weight = observation.frequencies.new_zeros(*observation.shape[:2], 2, dtype=torch.float32)
        self.cross, self.count, self.squares = torch.zeros_like(self.weight, dtype=torch.complex64), 0, 0.0

    def add(self, rows: slice, ratios: Tensor, weight: Tensor) -> None:
        self.weight[rows] += weight
        self.cross[rows] += weight * ratios
        self.count += int(weight.count_nonzero())
        self.squares += float((weight * power(ratios)).double().sum())


def solve_leakage(
    steps: Iterable[Visibilities],
    result: Calibration,
    segments: Sequence[Segment],
    previous: Leakage | None = None,
    *,
    polarisation_known: bool = True,
) -> Leakage:
    """The leakage that ``result``, which has none, leaves in these steps of all four correlations.

    Given a ``previous`` solution, products of leakages are allowed for and the cross-hand phase is followed.
    """
    observation = result.equation.observation
    baselines, fixed, turning = baselines_of(observation), _CrossSums(observation), _CrossSums(observation)
    phases, certainty = result.times.new_zeros(2, len(result.times), device=result.tracked.device)
    for step in steps:
        number, kept, agreement = result._find(step)[0], [], phases.new_zeros((), dtype=torch.complex128)
        for part in cross_hands(step, result):
            known, weight = paired(part.model[..., 1:3]), part.weight
            if previous is not None:
                expected, weight = _expected(part, previous.values)
                known = expected - _summed(paired(previous.values), part.baselines)
                agreement += (weight * part.data * expected.conj()).sum()
                certainty[number] += 2 * (weight * power(expected)).sum()
                kept.append((part.rows, part.data, known, weight))
            fixed.add(part.rows, part.data - known, weight)
        phases[number] = -agreement.angle()
        for rows, data, known, weight in kept:
            turning.add(rows, data * torch.exp(1j * phases[number]).to(data.dtype) - known, weight)
    choices = [None] * len(segments) if previous is None else previous.choices
    found, noise = _solved(fixed, baselines, segments, choices, polarisation_known)
    used = int(certainty.count_nonzero())
    if float((certainty * phases**2).sum()) > noise * (3 * used + 20):
        found = replace(_solved(turning, baselines, segments, choices, polarisation_known)[0], cross_phase=phases)
    return found


def _expected(part: CrossHands, leakage: Tensor) -> tuple[Tensor, Tensor]:
    """The cross hands that this leakage gives, and the weights without those of outliers."""
    one = torch.ones_like(leakage[..., :1])
    jones = torch.cat([one, leakage, one], -1)
    expected = paired(sandwich(jones[part.baselines.first], part.model, jones[part.baselines.second])[..., 1:3])
    squares = part.weight * power(part.data - expected)
    limit = _GATE * squares[squares > 0].median().nan_to_num(0.0) + part.weight * power(expected)
    return expected, part.weight * (squares <= limit)


def _summed(pairs: Tensor, baselines: Baselines) -> Tensor:
    return pairs[baselines.first] + pairs[baselines.second].flip(-1)


def _gathered(values: Tensor, baselines: Baselines) -> Tensor:
    total = values.new_zeros(baselines.stations, *values.shape[1:])
    return total.index_add_(0, baselines.first, values).index_add_(0, baselines.second, values.flip(-1))


def _solved(
    sums: _CrossSums,
    baselines: Baselines,
    segments: Sequence[Segment],
    choices: Sequence[Tensor | None],
    polarisation_known: bool,
) -> tuple[Leakage, float]:
    """The solution, and the variance of a datum of unit weight."""
    weight, cross, total, data = sums.weight, sums.cross, sums.squares, sums.count
    precision = _gathered(weight, baselines)
    pairs, seen = torch.zeros_like(precision, dtype=cross.dtype), precision.sign()
    length = max(1, _CHUNK_ELEMENTS // len(weight))
    for own, weights, sizes, crosses in zip(
        *(x.split(length, 1) for x in (pairs, weight, precision, cross)), strict=True
    ):
        for feed in (0, 1) * _ITERATIONS:
            pull = _gathered(crosses - weights * _summed(own, baselines), baselines) - _RIDGE * sizes * own
            own[..., feed] += (step := quotient(pull, sizes))[..., feed]
            if (sizes * power(step)).sum() <= _SETTLED * (sizes * power(own)).sum():
                break
    means = quotient((pairs * seen).sum(0), seen.sum(0))
    pairs = (pairs - (means - means.flip(-1)) / 2) * seen
    fitted = _summed(pairs, baselines)
    explained = float((2 * (cross * fitted.conj()).real - weight * power(fitted)).double().sum())
    freedom = float(seen.sum() - seen.amax((0, 2)).sum())
    noise = (total - explained) / (data - freedom) if data > freedom + 20 else total / max(data, 1)
    noise = max(noise, NOISE_FLOOR * float(weight.sum()) / max(data, 1), 1e-30)
    precision, polarisation = precision / noise, 0.0
    common, stations = means.mean(-1, keepdim=True), seen.sum(0).clamp_min(2)
    scatter = (power(pairs - common) * seen).sum(0) / (stations - 1) / stations
    if not polarisation_known and 4 * power(common).sum() > _POLARISED * scatter.sum():
        pairs, polarisation = (pairs - common) * seen, 2 * float(power(common)[seen.amax((0, 2)) > 0].mean().sqrt())
    values, variance = torch.empty_like(pairs), torch.empty_like(precision)
    chosen = []
    for segment, choice in zip(segments, choices, strict=True):
        own, certainty = (x[:, segment.channels].mT.flatten(0, 1) for x in (pairs, precision))
        # The reference station's delay between its feeds turns all the leakages alike.
        lags = segment.lags(4)
        turned = segment.turned(lags[power(segment.transform(own * certainty.sqrt(), 4)).sum(0).argmax()])
        smooth = smooth_spectra(own * turned.conj(), certainty, choice)
        chosen.append(smooth.choice)
        for whole, part in ((values, smooth.values * turned), (variance, smooth.variance)):
            whole[:, segment.channels] = part.unflatten(0, (-1, 2)).mT
    measured = variance < 1
    values = values * measured
    gained = float((precision * (power(pairs) - power(pairs - values))).sum())
    parameters = float((precision * variance).nan_to_num(0.0).clamp_max(1).sum())
    # Without leakage the cross hands' own scatter in time would be all that is left.
    lasting = float(quotient(power(cross), weight).double().sum()) - float(weight.count_nonzero()) * noise
    detected = gained > 3 * parameters + 20 and explained - freedom * noise > max(lasting / 2, _WORTH * total)
    return Leakage(paired(values), variance, measured, None, detected, polarisation, chosen), noise
