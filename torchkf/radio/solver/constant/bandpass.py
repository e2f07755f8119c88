"""Each feed's constant response in every channel: a delay, times the array's common shape, times a smooth remainder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkf.radio.solver.constant.band import Segment, alike
from torchkf.radio.solver.constant.baselines import Baselines, BaselineSums, quotient
from torchkf.radio.solver.constant.levels import Levels
from torchkf.radio.solver.constant.smoothing import smooth_spectra
from torchkf.radio.solver.evidence.snapshot import power

_NEW_DELAY = 4.0  # the chi-square that a delay must gain, beyond the logarithm of the number of those tried
_DETECTED = 4.0  # |response|^2 over its variance
_ORDINARY = 0.5  # of the usual response
_FEEBLE, _NOISY = 0.1, 20.0  # of the usual response, and times the usual noise after correction
_BRIDGED = 0.05  # the relative error, beyond twice the usual one, that a channel without data may have
_BRIDGE = 2.0  # the least variance of a bridged value, over that of a measured one
_LEAST = 1e-6  # of the usual response


@dataclass(frozen=True)
class Bandpass:
    """Arrays are (station, channel, hand) unless they say otherwise.

    Attributes:
        values, variance: the smoothed response, which is never 0, and the mean square of its error.
        estimate, precision: what each channel's data alone say.
        delays: (station, segment, hand) seconds. They are part of the values.
        choices: the smoothness of the common shapes and the remainders, in each group of segments that are `alike`.
        widening: (station, hand) the factor by which errors of the model raise the variances, which are the noise's.
    """

    segments: Sequence[Segment]
    values: Tensor
    variance: Tensor
    estimate: Tensor
    precision: Tensor
    delays: Tensor
    choices: Sequence[tuple[Tensor | None, Tensor | None]]
    widening: Tensor

    @classmethod
    def flat(cls, segments: Sequence[Segment], delays: Tensor, factors: Tensor | None = None) -> "Bandpass":
        """Delays alone, or times ``factors`` like them, as a start."""
        shape = len(delays), sum(map(len, segments)), delays.shape[-1]
        values = delays.new_empty(shape, dtype=torch.complex64)
        for number, segment in enumerate(segments):
            factor = 1 if factors is None else factors[:, number, None]
            values[:, segment.channels] = segment.turned(delays[:, number]).mT * factor
        values = _nonzero(values)
        choices, widening = [(None, None)] * len(alike(segments)), torch.ones_like(values.real[:, 0])
        return cls(segments, values, power(values), values, 0 * values.real, delays, choices, widening)

    @property
    def freedom(self) -> Tensor:
        """How much of a free complex parameter each value is."""
        return (self.variance * self.precision).nan_to_num(0.0).clamp_max(1)

    @property
    def explained(self) -> Tensor:
        """The chi-square by which each value beats a response of 0."""
        return self.precision * (power(self.estimate) - power(self.estimate - self.values))

    @property
    def valid(self) -> Tensor:
        """Where the response is measured, and not so feeble that dividing by it would amplify the noise hugely."""
        strength, seen = power(self.values), self.precision > 0
        signal = self.precision * strength
        if not seen.any():
            return seen
        usual = strength.where(seen, torch.nan).nanmedian(1, keepdim=True).values
        noisy = seen & (strength < _FEEBLE**2 * usual) & (signal * _NOISY**2 < signal[seen].median())
        doubt = self.variance / strength
        bridged = doubt < 4 * doubt.where(seen, torch.nan).nanmedian(1, keepdim=True).values + _BRIDGED**2
        # A value as large as the feed's others amplifies nothing, and is of use while its error is smaller than itself.
        known = (_DETECTED * doubt < 1) | ((doubt < 1) & (strength > _ORDINARY**2 * usual))
        return known & (seen | bridged) & ~noisy

    def times(self, factors: Tensor) -> "Bandpass":
        """Multiplied by known complex ``factors``."""
        strength = power(factors)
        values, estimate = self.values * factors, self.estimate * factors
        variance, precision = self.variance * strength, self.precision / strength
        return replace(self, values=values, variance=variance, estimate=estimate, precision=precision)

    def by_segment(self, values: Tensor) -> Tensor:
        """Sums (any, segment, hand) of ``values`` (any, channel, hand)."""
        return torch.stack([values[:, segment.channels].sum(1) for segment in self.segments], 1)

    def by_channel(self, values: Tensor) -> Tensor:
        """``values`` (any, segment, hand) repeated for each channel."""
        members = torch.empty(self.values.shape[1], dtype=torch.long, device=values.device)
        for number, segment in enumerate(self.segments):
            members[segment.channels] = number
        return values[:, members]

    def beats(self, shapes: Tensor | float = 1.0, among: Tensor | None = None) -> bool:
        """Whether the data need more than a constant times these ``shapes``, on the feeds (station, hand) ``among``."""
        precision = self.precision if among is None else self.precision * among[:, None]
        gained = self.misfit(shapes, precision) - float((precision * power(self.estimate - self.values)).sum())
        feeds, freedom = int(precision.any(1).sum()), float((self.freedom * precision.sign()).sum())
        return gained > 2 * max(freedom - feeds, 0) + feeds / 2 + 3 * feeds**0.5 + 5

    def misfit(self, shapes: Tensor | float, precision: Tensor) -> float:
        """The chi-square of the best constant times ``shapes``, whose modulus is 1, for each feed."""
        flat = self.estimate / shapes
        mean = quotient((precision * flat).sum(1, keepdim=True), precision.sum(1, keepdim=True))
        return float((precision * power(flat - mean)).sum())


def fit_bandpass(
    sums: BaselineSums, previous: Bandpass, baselines: Baselines, levels: Levels, *, retune: bool = True
) -> Bandpass:
    """Improve a bandpass from sums (baseline, channel, hand) over time, whose model leaves it out.

    Each channel is solved on its own, under a prior that is as far from the last smooth curve as the data are. That
    frees bright data from the last curve, and keeps faint data from each other's noise.
    """
    sums = _filled(sums, previous, baselines)
    widening = levels.widening((sums.weight * baselines.product(power(previous.values))).sum(1), baselines)
    sharpening = widening[:, None] / levels.sharing
    seen = previous.precision.sign()
    scatter = (previous.precision * power(previous.estimate - previous.values) - seen).sum(1, keepdim=True)
    spread = previous.variance + quotient(scatter.clamp_min(0), previous.precision.sum(1, keepdim=True))
    factors, weighted, precision = baselines.factorise(sums, previous.values, (spread * sharpening).reciprocal())
    estimate = quotient(weighted, precision)
    # Each station would make up alone for all of an error in the common amplitude, which is twice too much.
    common = quotient(
        ((weighted - precision * factors) * factors.conj()).real.sum(0), (precision * power(factors)).sum(0)
    )
    estimate, precision = (estimate - factors * common / 2) * precision.sign(), precision * sharpening
    segments, turned, delays = previous.segments, torch.empty_like(estimate), torch.empty_like(previous.delays)
    for number, segment in enumerate(segments):
        own, weight, last = (x[:, segment.channels].mT for x in (estimate, precision, previous.values))
        delays[:, number] = _delays(segment, own, weight, last, previous.delays[:, number])
        turned[:, segment.channels] = segment.turned(delays[:, number]).mT
    flat = estimate * turned.conj(), precision, factors * turned.conj()
    values, variance, choices = torch.empty_like(estimate), torch.empty_like(precision), []
    for group, choice in zip(alike(segments), previous.choices, strict=True):
        channels = torch.stack([segments[number].channels for number in group])
        own, weight, guide = (x[:, channels].mT.flatten(1, 2) for x in flat)
        smooth, error, choice = _smoothed(own, weight, guide, choice, retune)
        values[:, channels], variance[:, channels] = (x.unflatten(1, (len(group), -1)).mT for x in (smooth, error))
        choices.append(choice)
    values = torch.where(variance.isfinite(), values * turned, previous.values)
    return Bandpass(segments, _nonzero(values), variance, estimate, precision, delays, choices, widening)


def _filled(sums: BaselineSums, previous: Bandpass, baselines: Baselines) -> BaselineSums:
    """With a baseline's gaps bridged along frequency, in channels where some station has only one or two baselines.

    So few can leave the stations' amplitudes open, and smoothing each station on its own would never settle them.
    """
    counts = baselines.gather(sums.weight.sign())
    gaps = (counts.eq(1) | counts.eq(2)).any(0) & sums.weight.eq(0) & baselines.product(counts).gt(0)
    if not gaps.any():
        return sums
    cross, weight = sums.cross.clone(), sums.weight.clone()
    for number, segment in enumerate(previous.segments):
        channels = segment.channels
        chosen = gaps[:, channels].any(1) & (2 * weight[:, channels].sign().sum(1) > len(segment))
        if chosen.any():
            turned = baselines.product(segment.turned(previous.delays[:, number]))[chosen]
            whole = [x[:, channels].mT for x in (cross, weight, gaps)]
            own, certainty, missing = (x[chosen] for x in whole)
            flat = quotient(own, certainty) * turned.conj()
            smooth = smooth_spectra(flat, certainty, smooth_spectra(flat, certainty).choice)
            # The neighbours are heard in their own channels too, so a bridge must weigh less than a measurement.
            added = missing / (smooth.variance + _BRIDGE / certainty.mean(-1, keepdim=True))
            whole[0][chosen], whole[1][chosen] = own + added * smooth.values * turned, certainty + added
            cross[:, channels], weight[:, channels] = whole[0].mT, whole[1].mT
    return BaselineSums(cross, weight)


def _delays(segment: Segment, estimate: Tensor, precision: Tensor, last: Tensor, delays: Tensor) -> Tensor:
    """The best delays (station, hand) where they clearly beat both none and the last ones."""
    weight = precision * power(last)
    weighted = precision * last.abs() * estimate
    best, peak = segment.delay(weighted)
    old, none = (power((weighted * segment.turned(-trial)).sum(-1)) for trial in (delays, 0 * delays))
    noise, trials = weight.sum(-1), weight.new_tensor(len(segment)).log()
    near = (best - delays).abs() * segment.span < 0.5
    delays = torch.where(near | (peak - old > noise * (_NEW_DELAY + trials)), best, delays)
    return delays * (torch.where(delays == best, peak, old) - none > noise)


def _smoothed(
    estimate: Tensor, precision: Tensor, guide: Tensor, choice: tuple[Tensor | None, Tensor | None], retune: bool
) -> tuple[Tensor, Tensor, tuple[Tensor, Tensor]]:
    """Arrays are (station, segment and hand, channel). Amplitudes are read along the phases of ``guide``."""
    amplitude = (estimate * guide.sgn().conj()).real
    size = quotient((precision * amplitude).sum(-1, keepdim=True), precision.sum(-1, keepdim=True)).clamp_min(0)
    weight = (precision * size**2).sum(0)
    common = smooth_spectra(
        quotient((precision * size * amplitude).sum(0), weight), 4 * weight, choice[0], retune=retune
    )
    shape = torch.maximum(common.values, common.variance.sqrt()).nan_to_num(1.0, 1.0).clamp_min(_LEAST)
    own = smooth_spectra(
        (estimate / shape).flatten(0, 1), (precision * shape**2).flatten(0, 1), choice[1], retune=retune
    )
    values, variance = own.values.view_as(estimate), own.variance.view_as(precision)
    variance = variance * shape**2 + power(values) * common.variance.nan_to_num(0.0, 0.0)
    return values * shape, variance, (common.choice, own.choice)


def _nonzero(values: Tensor) -> Tensor:
    size = values.abs()
    least = _LEAST * size.amax(1, keepdim=True)
    return torch.where(size > least, values, torch.where(least > 0, least, 1.0))
