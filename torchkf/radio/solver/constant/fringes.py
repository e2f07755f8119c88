"""Each station's delay in a segment of the band, found with no knowledge of its phases in time."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchkf.radio.solver.constant.band import Segment
from torchkf.radio.solver.constant.baselines import Baselines, quotient
from torchkf.radio.solver.constant.ratios import Ratios
from torchkf.radio.solver.evidence.snapshot import power

_OVERSAMPLING = 2
_DETECTION = 5.0  # standard deviations by which a fringe must beat the one at the array's usual delay
_CHUNK_ELEMENTS = 1 << 20


def binned(values: Tensor, length: int) -> Tensor:
    """Sums (any, bin, ...) over every ``length`` steps of ``values`` (any, step, ...)."""
    if length == 1:
        return values
    bins = torch.arange(values.shape[1], device=values.device) // length
    return values.new_zeros(len(values), int(bins[-1]) + 1, *values.shape[2:]).index_add_(1, bins, values)


def bin_lengths(steps: int) -> list[int]:
    """1, 4, 16 and so on, until one bin holds all the steps."""
    return [4**n for n in range(steps.bit_length() + 1) if 4**n < 4 * steps]


def search_delays(runs: Sequence[Ratios], segment: Segment, baselines: Baselines) -> tuple[Tensor, float]:
    """The delays (station, hand) in seconds, and a measure of how strong the fringes are."""
    powers = sum(_fringe_powers(run, segment) for run in runs) / len(runs) ** 0.5
    assert isinstance(powers, Tensor)
    lags = segment.lags(_OVERSAMPLING)
    found = [_by_station(hand, baselines) for hand in powers.unbind(1)]
    return torch.stack([lags[places] for places, _ in found], -1), sum(strength for _, strength in found)


def _fringe_powers(run: Ratios, segment: Segment) -> Tensor:
    """(baseline, hand, lag) in standard deviations of noise, over short and long coherent sums alike."""
    rows, lengths, parts = max(1, _CHUNK_ELEMENTS // (run.steps * len(segment))), bin_lengths(run.steps), []
    for values, weight in zip(run.values.split(rows), run.weight.split(rows), strict=True):
        # Phases alone, so that no interference and no peak of the bandpass outweighs the other channels.
        spectra = (values[:, :, segment.channels].sgn() * weight[:, :, segment.channels].sqrt()).mT
        transformed, total = segment.transform(spectra, _OVERSAMPLING), 0
        for length in lengths:
            transformed = binned(transformed, 4) if length > 1 else transformed
            strength = power(transformed).sum(1)
            mean = strength.mean(-1, keepdim=True)
            total = total + quotient(strength - mean, mean) * transformed.shape[1] ** 0.5
        parts.append(total / len(lengths))
    return torch.cat(parts)  # type: ignore[arg-type]


def _by_station(powers: Tensor, baselines: Baselines) -> tuple[Tensor, float]:
    """Fix the stations one by one, the clearest first, each on its baselines to those before."""
    stations, size, device = baselines.stations, powers.shape[-1], powers.device
    lags, scores = torch.arange(size, device=device), powers.new_zeros(stations, size)
    free = torch.ones(stations, dtype=torch.bool, device=device)
    station, lag = int(baselines.gather(powers.amax(-1)).argmax()), 0
    for _ in range(stations):
        free[station] = False
        before, after = ((ends == station).nonzero()[:, 0] for ends in (baselines.second, baselines.first))
        scores[baselines.first[before]] += powers[before].roll(lag, -1)
        scores[baselines.second[after]] += powers[after][:, (lag - lags) % size]
        station, lag = divmod(int(scores.where(free[:, None], -torch.inf).argmax()), size)
    peaks, places = scores.max(-1)
    usual = int(scores.sum(0).argmax())
    clear = peaks - scores[:, usual] > _DETECTION * (stations - 1) ** 0.5
    # The peak's own breadth is no matter for a test of significance.
    clear |= peaks > 3 * _DETECTION * (stations - 1) ** 0.5
    return (places.where(clear, usual) - usual) % size, float(peaks.sum())
