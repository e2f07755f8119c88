"""What a bandpass shares with the tracked terms, moved over to them together with its uncertainty.

A constant can be added to any tracked value if the bandpass loses the same. A gain's amplitude and phase simply take
the bandpass's means. Values that shape the phase across the band, such as a clock or TEC, take what fits the
bandpass's phase best, and the scatter of the phase about that fit says how well they are known.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.jones.algebra import phasor
from torchkf.radio.jones.station import ExponentialTerm
from torchkf.radio.jones.term import JonesTerm, Quantity
from torchkf.radio.solver.constant.band import Segment
from torchkf.radio.solver.constant.bandpass import Bandpass
from torchkf.radio.solver.constant.baselines import quotient
from torchkf.radio.solver.evidence.snapshot import power

_REACH, _STEP, _MOST_TRIALS = 10.0, 0.4, 100  # of the search: prior sigmas, rms radians, and trials to either side
_PRIOR_WIDTH = 3.0  # sigmas; a quantity's own is the size to expect, and no bound
_PRIOR_CHANNELS = 20  # channels' worth of belief that a station's scatter is like the others'


@dataclass(frozen=True)
class Share:
    """The ``values`` (station, hand or 1) to add to a tracked quantity, and their ``variance``."""

    quantity: Quantity
    values: Tensor
    variance: Tensor


def _declared(terms: Sequence[JonesTerm], frequencies: Tensor) -> Iterator[tuple[Quantity, Tensor]]:
    """The tracked quantities that a bandpass can mimic, with the slopes (channel,) of their logarithms."""
    for term in terms:
        if isinstance(term, ExponentialTerm) and not term.direction_dependent:
            for quantity, slope in zip(term.quantities, term.slopes(frequencies), strict=True):
                plain = quantity.per == "station" and (not quantity.labels or quantity.axis == "pol")
                if plain and not quantity.constant:
                    yield quantity, slope


def shaping(terms: Sequence[JonesTerm], frequencies: Tensor) -> list[tuple[Quantity, Tensor]]:
    """Those that shape the phase across the band, with their slopes in radians."""
    declared = _declared(terms, frequencies)
    return [(quantity, slope.imag) for quantity, slope in declared if (slope.imag != slope.imag[0]).any()]


def hand_over_means(bandpass: Bandpass, equation: MeasurementEquation) -> tuple[Bandpass, list[Share]]:
    """Leave the bandpass a mean amplitude of 1 and phase of 0, as far as tracked quantities can take the rest."""
    shares, valid = [], bandpass.valid
    for quantity, slope in _declared(equation.terms, equation.observation.frequencies):
        if (slope != slope[0]).any():
            continue
        axes = (1,) if quantity.labels else (1, 2)
        if slope[0].imag:
            values = (bandpass.values * valid).sum(axes, keepdim=True).angle() / slope[0].imag
        else:
            mean = (bandpass.values.abs() * valid).sum(axes, keepdim=True) / valid.sum(axes, keepdim=True)
            values = mean.nan_to_num(1.0).log() / slope[0].real
        bandpass = bandpass.times(torch.exp(-values * slope[0]).to(torch.complex64))
        shares.append(Share(quantity, values[:, 0].double(), torch.zeros_like(values[:, 0]).double()))
    return bandpass, shares


def hand_over_shapes(bandpass: Bandpass, equation: MeasurementEquation, reference: int) -> tuple[Bandpass, list[Share]]:
    """Fit the `shaping` quantities, a free phase and a free delay to a bandpass that is relative to ``reference``."""
    frequencies = equation.observation.frequencies
    if not (found := shaping(equation.terms, frequencies)):
        return bandpass, []
    slopes = torch.stack([slope * quantity.sigma for quantity, slope in found], -1)
    centred, band = slopes - slopes.mean(0), Segment(torch.arange(len(slopes), device=slopes.device), frequencies)
    line = band.offsets / band.offsets.norm()
    curves = centred - line[:, None] * (line @ centred)
    values, valid = bandpass.values.mT, bandpass.valid.mT
    model = _searched(values.sgn() * valid, band, curves)
    phases = model + (values * torch.polar(torch.ones_like(model), -model)).angle()
    phases = phases + ((bandpass.estimate.mT - values) / values).imag * bandpass.precision.mT.sign()

    straight = curves.norm(dim=0) < 1e-6 * centred.norm(dim=0)
    basis = torch.cat([centred, torch.ones_like(line)[:, None], *([] if straight.any() else [line[:, None]])], -1)
    prior = basis.new_full(basis.shape[1:], 1e-10)
    prior[: len(found)] = _PRIOR_WIDTH**-2
    thermal = (2 * bandpass.precision.mT * power(values)).double().reciprocal()
    weight = valid / (thermal + thermal.where(valid, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(1.0, 1.0))
    scatter = torch.ones_like(weight[..., :1])
    for _ in range(2):
        normal = torch.einsum("shf,fi,fj->shij", weight / scatter, basis, basis) + prior.diag()
        cov = torch.linalg.inv(normal)
        fitted = (cov @ ((weight / scatter * phases) @ basis)[..., None])[..., 0]
        scatter, before = _scatter((phases - fitted @ basis.T) * weight.sqrt(), basis.shape[1], reference), scatter
    cov = torch.linalg.inv((normal - prior.diag()) * (before / scatter)[..., None] + prior.diag())
    shares, seen = [], valid.any(-1).double()
    for number, (quantity, slope) in enumerate(found):
        value, variance = (
            fitted[..., number] * quantity.sigma,
            _with_shared_error(cov[..., number, number], seen, reference) * quantity.sigma**2,
        )
        if not quantity.labels:
            value, variance = (quotient((x * seen).sum(-1, True), seen.sum(-1, True)) for x in (value, variance))
        value[reference] = variance[reference] = 0
        bandpass = bandpass.times(phasor(-value[:, None] * slope[:, None] / (2 * torch.pi), torch.complex64))
        shares.append(Share(quantity, value, variance))
    return bandpass, shares


def _with_shared_error(variance: Tensor, seen: Tensor, reference: int) -> Tensor:
    """Variances (station, hand) of differences from the reference, with its error counted as a systematic one.

    That error is the same at every station and time, so within a run it never averages out. Its sigma is therefore
    added to each station's own, and not in quadrature: the 95 % intervals then hold at least 95 % of the stations in
    95 % of the runs. The reference is taken to be like the others, so it has half of the usual difference's variance.
    """
    others = variance.where(seen > 0, torch.nan).index_fill(0, variance.new_tensor([reference]).long(), torch.nan)
    shared = torch.minimum(others.nanmedian(0).values.nan_to_num(0.0), variance) / 2
    return (shared.sqrt() + (variance - shared).sqrt()) ** 2


def _searched(phasors: Tensor, band: Segment, curves: Tensor) -> Tensor:
    """The phases, made of a constant, a delay and ``curves`` (channel, k), that follow ``phasors`` best."""
    model = torch.zeros_like(phasors.real, dtype=torch.float64)
    for curve in curves.T:
        size = float(curve.square().mean().sqrt())
        if count := min(int(_REACH * size / _STEP), _MOST_TRIALS):
            trials = torch.arange(-count, count + 1).to(curve)[:, None] * curve * _STEP / size
            flat = phasors * phasor(-model / (2 * torch.pi), torch.complex64)
            turned = (flat * phasor(-trial / (2 * torch.pi), torch.complex64) for trial in trials)
            model = model + trials[torch.stack([power(band.transform(x, 4)).amax(-1) for x in turned]).argmax(0)]
    flat = phasors * phasor(-model / (2 * torch.pi), torch.complex64)
    delays = band.delay(flat)[0]
    constant = (flat * band.turned(-delays)).sum(-1, keepdim=True).angle()
    return model + constant + 2 * torch.pi * delays[..., None] * band.offsets


def _scatter(white: Tensor, parameters: int, reference: int) -> Tensor:
    """(station, hand, 1) the variance of weighted residuals, raised by the number of channels over which they agree."""
    white = white.index_fill(0, white.new_tensor([reference], dtype=torch.long), 0)
    counts, channels = white.ne(0).sum(-1, keepdim=True), white.shape[-1]
    lagged = torch.fft.irfft(power(torch.fft.rfft(white, 2 * channels))).sum((0, 1))[:channels]
    correlation = (lagged[1:] / lagged[0]).nan_to_num(0.0)
    length = 1 + 2 * float((correlation * (correlation > 0).cumprod(0)).sum())
    freedom = (counts - parameters * length).clamp_min(0.25 * counts)
    squares = white.square().sum(-1, keepdim=True)
    usual = (squares.sum() / freedom.sum()).nan_to_num(1.0) if channels > parameters + 1 else white.new_tensor(1e4)
    prior = _PRIOR_CHANNELS * length
    return (length * (squares + prior * usual) / (freedom + prior)).clamp_min(1e-3)
