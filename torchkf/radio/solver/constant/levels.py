"""The noise of raw data, which their weights seldom give, and the outliers among them.

Everything here works on whitened residuals (baseline, step, channel, hand), which are 0 where there are no data.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchkf.radio.solver.constant.baselines import Baselines, quotient
from torchkf.radio.solver.evidence.snapshot import power

_GATE = 25.0  # times the usual square, which normal noise exceeds once in 1e11
_LAG = 3  # channels; Hanning smoothing, the usual kind, shares noise over two
_PRIOR_COUNT = 20  # data's worth of belief that a baseline is as its stations make it
_STATION_COUNT = 2  # the same, that a station is like the others
_ITERATIONS = 8
_MOSTLY_NOISE = 0.25  # of the residuals' power, in the differences between channels
_CHANCE = 2.0  # standard deviations of the excess that are put down to the noise
_CHANNEL_COUNT = 200  # data that measure a channel's noise well enough


def outliers(squares: Tensor, baselines: Baselines) -> Tensor:
    """The squares that are far above both their baseline's usual one and their channel's.

    What affects most of a station's data in a channel is its response or its noise, and so is no outlier.
    """
    seen = squares.sign()
    logarithm = squares.log().nan_to_num_(0.0, 0.0, 0.0)
    by_baseline = quotient(logarithm.sum((1, 2), keepdim=True), seen.sum((1, 2), keepdim=True))
    counts = seen.sum((0, 1), keepdim=True)
    by_channel = quotient(logarithm.addcmul_(by_baseline, seen, value=-1).sum((0, 1), keepdim=True), counts)
    # The mean of an exponential variable is 1.78 times its geometric mean.
    found = squares > 1.78 * _GATE * (by_baseline + by_channel.clamp_min(0)).exp()
    if not found.any():
        return found
    lasting = 2 * baselines.gather(found.sum(1, dtype=seen.dtype)) > baselines.gather(seen.sum(1))
    return found & ~(lasting[baselines.first] | lasting[baselines.second])[:, None]


def whitened(residuals: Tensor, weight: Tensor) -> Tensor:
    """Residuals of ratios times the roots of their weights."""
    return residuals * weight.sqrt()


@dataclass(frozen=True)
class Levels:
    """The mean square of a whitened residual, as a factor for each baseline times one for each channel.

    Attributes:
        thermal: (baseline, hand) from differences between channels or steps, which an error of the model hardly raises.
        excess: (hand,) what the residuals have beyond that.
        spectrum: (channel, hand), about 1.
        sharing: by how much the noise that neighbouring channels share raises the variance of their sum.
    """

    thermal: Tensor
    excess: Tensor
    spectrum: Tensor
    sharing: float

    @property
    def weighting(self) -> Tensor:
        """(baseline, channel, hand) the factor that makes weights inverse variances.

        Where the model's errors outweigh the noise, it tends to a constant and so leaves the weights as they came.
        """
        return (self.thermal + self.excess).reciprocal()[:, None] * self.spectrum.reciprocal()

    def widening(self, weight: Tensor, baselines: Baselines) -> Tensor:
        """(station, hand) a feed's whole variance over that of its noise, in a fit of ``weight`` (baseline, hand)."""
        noise = baselines.gather(weight * (self.thermal / (self.thermal + self.excess)))
        return quotient(baselines.gather(weight), noise).clamp_min(1)


def measure_levels(runs: Iterable[tuple[Tensor, Tensor]], baselines: Baselines, floor: float) -> Levels:
    """The levels, at least ``floor``, of pairs of residuals and the moduli of their whitened model."""
    sums: list[Tensor] = []
    for run in runs:
        sums = [total.add_(part) for total, part in zip(sums, _sums(*run), strict=True)] if sums else [*_sums(*run)]
    squares, counts, *lagged = sums
    spectrum = _spectrum(squares, counts, baselines)
    total = _by_baseline(squares / spectrum, counts, baselines)
    thermal, sharing = total, 1.0
    differences, pairs = [], lagged[1::3]
    for lag, square, count, shares in zip((1, _LAG), lagged[::3], pairs, lagged[2::3], strict=True):
        level = spectrum
        if square.shape[1] < len(spectrum):
            level = (spectrum[:-lag] + spectrum[lag:]) / 2
            # The spectrum tells the two channels' noises apart only where it is mostly that of noise.
            if quotient(_by_baseline(square / level, count, baselines), total).amax(1).mean() > _MOSTLY_NOISE:
                level = spectrum[:-lag].lerp(spectrum[lag:], quotient(shares, count.sum(0)))
        differences.append(_by_baseline(square / level, count, baselines))
    if len(spectrum) <= 2 * _LAG:
        for other, count in zip(differences, pairs, strict=True):
            if count.sum(dim=(0, 1)).min() >= _PRIOR_COUNT:
                # It must be lower by more than its scatter, or the least of several estimates would be too low.
                thermal = other.where(other * (1 + 2 * (count.sum(1) + _PRIOR_COUNT).rsqrt()) < thermal, thermal)
    elif pairs[1].sum(dim=(0, 1)).min() >= _PRIOR_COUNT:
        thermal = torch.minimum(differences[1], total)
        # The correlation is 2/3 after Hanning smoothing, and that of the next channel but one is then 1/6.
        correlation = min(1 - float(quotient(differences[0], differences[1]).median()), 2 / 3)
        sharing = 1 + 2.5 * correlation if correlation > 0.1 else 1.0
    share = counts.sum(1)
    # A few loud baselines have chance excesses that are far above all the noise of the others.
    chance = _CHANCE * (thermal.double().square() * share).sum(0).sqrt().float()
    excess = quotient(((total - thermal) * share).sum(0) - chance, share.sum(0)).clamp_min(0)
    return Levels(thermal.clamp_min(floor), excess, spectrum, sharing)


def _sums(white: Tensor, size: Tensor) -> Iterator[Tensor]:
    """Over the steps: the squares and their count, then the same for differences between near channels, with the
    share (channel, hand) of their noise that is the later one's.

    A band of few channels has too few of those, and gives the differences between steps too.
    """
    squares = power(white)
    seen = squares.sign()
    yield from (squares.sum(1), seen.sum(1))
    every = slice(None)
    for axis, lag in ((2, 1), (2, _LAG) if white.shape[2] > 2 * _LAG else (1, 1)):
        later, earlier = ((*[every] * axis, part) for part in (slice(lag, None), slice(-lag)))
        pairs = seen[later] * seen[earlier]
        # In these shares a factor on the model cancels, even at the edge of a band.
        angle = size[later].atan2(size[earlier])
        cosine = angle.cos()
        yield power(white[later] * cosine - white[earlier] * angle.sin_()).mul_(pairs).sum(1)
        yield pairs.sum(1)
        yield cosine.square_().mul_(pairs).sum((0, 1))


def _by_baseline(squares: Tensor, counts: Tensor, baselines: Baselines) -> Tensor:
    """(baseline, hand) mean squares, drawn toward a product of factors of the stations, as receivers' noise is."""
    squares, counts = squares.sum(1).double(), counts.sum(1).double()
    usual = (squares / counts).where(squares > 0, torch.nan).nanmedian(0).values.nan_to_num(0.0)
    seen = baselines.gather(counts)
    logarithms = torch.zeros_like(seen)
    for _ in range(_ITERATIONS):
        ratios = baselines.gather(quotient(squares, usual * baselines.product(logarithms.exp()))) / seen
        own = (logarithms + ratios.log()).nan_to_num(0.0, 0.0, 0.0)
        logarithms = (logarithms + own * seen / (seen + _STATION_COUNT)) / 2
    expected = usual * baselines.product(logarithms.exp())
    return ((squares + _PRIOR_COUNT * expected) / (counts + _PRIOR_COUNT)).float()


def _spectrum(squares: Tensor, counts: Tensor, baselines: Baselines) -> Tensor:
    """A channel's level is averaged with its neighbours' until it is well measured, unless it stands out."""
    own, count = quotient(squares, _by_baseline(squares, counts, baselines)[:, None]).sum(0), counts.sum(0)
    own = quotient(own, count)
    reach = min(int(_CHANNEL_COUNT / count.max().clamp_min(1)) // 2, len(own))

    def averaged(weights: Tensor) -> Tensor:
        top, bottom = (avg_pool1d(x.T[None], 2 * reach + 1, 1, reach)[0].T for x in (own * weights, weights))
        return quotient(top, bottom)

    usual, margin = averaged(count), 1 + 5 / count.sqrt()
    # A channel with hardly more data than stations is fitted closely, and only seems quiet.
    spare = count >= 2 * baselines.gather(counts).sign().sum(0)
    apart = (own > usual * margin) | (spare & (own * margin**2 < usual))
    level = torch.where(apart, own, averaged(count * ~apart))
    return torch.where(level > 0, level.clamp_min(1e-4), 1.0)
