"""What the residuals of a calibration follow, and so which term would take them up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkf.radio.solver.constant.baselines import Baselines, BaselineSums, quotient
from torchkf.radio.solver.constant.fringes import bin_lengths, binned
from torchkf.radio.solver.constant.levels import measure_levels, outliers, whitened
from torchkf.radio.solver.constant.ratios import Ratios, baselines_of
from torchkf.radio.solver.evidence.snapshot import power
from torchkf.radio.solver.evidence.sums import NOISE_FLOOR
from torchkf.visibilities.data import Observation

_TINY = 1e-30
_SIGNIFICANT = 5.0  # standard deviations
_WIDTHS = (1, 16, 256, 1 << 30)  # channels over which errors on baselines are averaged
_CROWDED, _SNAPSHOT = 300e6, 0.01  # Hz; the share by which baselines change over the band and the run
_ROTATION = 7.29e-5  # radians a second
_LEVEL_ERROR = 0.5  # by how much the noise that a fit takes up may exceed what its level predicts


@dataclass(frozen=True)
class Diagnosis:
    """Sums of weighted squares over a sample of the data. A pattern's is what fitting it would remove beyond noise.

    Attributes:
        signal, misfit, noise: of the model, of the residuals, and of the thermal noise alone.
        explained: of the data, less the residuals'.
        level: the noise of one datum.
        channels: of the pattern that is constant in time and free for each feed and channel.
        baselines: of what is constant in time and belongs to no station.
        steps, windows: of a factor for each feed that varies in time; of what one for each window adds to that.
        shapes: of what each phase spectrum that `diagnose` was given adds, varying in time, to those before it.
        dead: (station, hand) the feeds that have no signal, though the station's other feed has plenty.
        confused: whether the field's other sources are bound to pass for errors on baselines. At metre wavelengths
            they are many, and over a snapshot in a narrow band their fringes do not average out.
    """

    signal: float
    misfit: float
    noise: float
    explained: float
    level: float
    channels: float
    baselines: float
    steps: float
    windows: float
    shapes: tuple[float, ...]
    dead: Tensor
    confused: bool


def diagnose(
    runs: Sequence[Ratios], observation: Observation, shapes: Sequence[Tensor] = (), *, robust: bool = True
) -> Diagnosis:
    """``runs`` are data over their fitted model. ``shapes`` are phases (channel,) that a tracked term could add."""
    baselines, runs = baselines_of(observation), list(runs)
    if robust:
        found = (outliers(run.weight * power(run.values - 1), baselines) for run in runs)
        runs[:] = [replace(run, weight=run.weight.masked_fill(bad, 0)) for run, bad in zip(runs, found, strict=True)]
    counts, squares, weight, cross = (sum(parts[1:], parts[0]) for parts in zip(*map(_over_time, runs), strict=True))
    count, misfit, signal = (max(float(values.double().sum()), _TINY) for values in (counts, squares, weight))
    levels = measure_levels(
        ((whitened(run.values - 1, run.weight), run.weight.sqrt()) for run in runs),
        baselines,
        NOISE_FLOOR * signal / max(count, 1),
    )
    variance = levels.thermal[:, None] * levels.spectrum
    noise = max(float((variance * counts).double().sum()), _TINY)
    thermal = noise / max(count, 1)

    sums = BaselineSums(cross + weight, weight)
    factors = baselines.factorise(sums, cross.new_ones(baselines.stations, *cross.shape[1:]))[0]
    mean, cells = quotient(cross, weight), int(weight.count_nonzero())
    lasting = float((weight * power(mean)).double().sum())
    unclosed = mean + 1 - baselines.product(factors)
    left = float((weight * power(unclosed)).double().sum())
    freedom = float(baselines.freedom(weight).sum())
    level = max(thermal, left / (cells - freedom)) if cells > freedom + 20 else thermal
    shared = levels.sharing
    channels = _excess(lasting - left, freedom, level, shared)
    scatter = (misfit - lasting) / max(count - cells, 1)
    closure = _on_baselines(unclosed, weight, variance * max(1.0, scatter / thermal), baselines, shared)

    spectra = [_station_spectra(run, mean, baselines) for run in runs]
    patterns = _in_time(spectra, observation.channel_windows, shapes)
    changing, rest = misfit - lasting, max(count - cells, 1)
    explained = sum(trials[0][0] for trials in patterns)
    level = max(thermal * shared, (changing - explained) / rest)
    steps, windows, *each = (max(_excess(*trial, level) for trial in trials) for trials in patterns)
    whole = signal + 2 * float(cross.real.double().sum())
    dead = _dead_feeds(sums, variance, baselines, sum(run.steps for run in runs))
    powers = signal, misfit, noise, whole, thermal, channels, closure, steps, windows
    return Diagnosis(*powers, tuple(each), dead, _confused(observation))


def _confused(observation: Observation) -> bool:
    low, high = (float(x) for x in observation.frequencies.aminmax())
    seconds = float(observation.times[-1] - observation.times[0])
    return high < _CROWDED and high / low - 1 + _ROTATION * seconds < _SNAPSHOT


def _over_time(run: Ratios) -> tuple[Tensor, ...]:
    residuals = run.values - 1
    squares = power(residuals).mul_(run.weight).sum(1)
    return run.weight.sign().sum(1), squares, run.weight.sum(1), residuals.mul_(run.weight).sum(1)


def _excess(explained: float, freedom: float, level: float, sharing: float = 1.0) -> float:
    """What a fit of this many complex parameters explains beyond noise, or 0 if that is not significant."""
    excess = explained - freedom * level
    margin = _SIGNIFICANT * (sharing * (freedom + 1)) ** 0.5 + _LEVEL_ERROR * freedom
    return excess if freedom > 0 and excess > margin * level else 0.0


def _on_baselines(residuals: Tensor, weight: Tensor, variance: Tensor, baselines: Baselines, sharing: float) -> float:
    """The power beyond noise of means over time (baseline, channel, hand), in the bins of channels that show the most.

    Wide bins show errors that are far below the noise of a channel. ``variance`` is that for unit weight.
    """
    found, parts = [0.0], (weight * residuals, weight * variance, weight)
    for length in sorted({min(length, weight.shape[1]) for length in _WIDTHS}):
        weighted, noise, total = (binned(x, length) for x in parts)
        if length > 1:  # a fit to each faint channel alone leaves some of the signal, which stations do share
            ones = weighted.new_ones(baselines.stations, *weighted.shape[1:])
            factors = baselines.factorise(BaselineSums(weighted + total, total), ones)[0]
            weighted = weighted + total * (1 - baselines.product(factors))
        noise = quotient(noise, total).double() * min(sharing, length)
        excess = float(quotient(power(weighted), total).double().sum() - noise.sum())
        margin = _SIGNIFICANT * sharing**0.5 * noise.norm() + _LEVEL_ERROR * noise.sum()
        found.append(excess if excess > margin else 0.0)
    return max(found)


def _station_spectra(run: Ratios, mean: Tensor, baselines: Baselines) -> tuple[Tensor, Tensor]:
    """(station, step, channel, hand) weighted residuals less their mean over time, and their weights."""
    return baselines.gather((run.values - (1 + mean[:, None])).mul_(run.weight)), baselines.gather(run.weight)


def _in_time(
    spectra: Sequence[tuple[Tensor, Tensor]], windows: Tensor, shapes: Sequence[Tensor]
) -> list[list[tuple[float, float]]]:
    """For each pattern and each length of bin, what a free fit in every bin explains, and its freedom."""
    lengths = bin_lengths(max(weight.shape[1] for _, weight in spectra))
    table = torch.zeros(2 + len(shapes), len(lengths), 2, dtype=torch.float64)
    for number, length in enumerate(lengths):
        for pair in spectra:
            weighted, weight = (binned(values, length) for values in pair)
            whole = _fitted(weighted.sum(2), weight.sum(2))
            apart = (x.new_zeros(*x.shape[:2], int(windows.max()) + 1, x.shape[3]) for x in (weighted, weight))
            by_window = _fitted(*(x.index_add_(2, windows, y) for x, y in zip(apart, (weighted, weight), strict=True)))
            table[:, number] += torch.stack([whole, by_window - whole, *_phases(weighted.imag, weight, shapes)]).cpu()
    return [[(explained, freedom) for explained, freedom in trials] for trials in table.tolist()]


def _fitted(weighted: Tensor, weight: Tensor) -> Tensor:
    return torch.stack([quotient(power(weighted), weight).double().sum(), weight.count_nonzero()])


def _phases(weighted: Tensor, weight: Tensor, shapes: Sequence[Tensor]) -> list[Tensor]:
    """Each shape is first made orthogonal to a constant for each feed, and to the shapes before it."""
    done: list[Tensor] = []
    found, weighted, weight = [], weighted.double(), weight.double()
    for shape in shapes:
        basis = (shape - shape.mean())[:, None].expand_as(weight)
        size = (weight * basis**2).sum((2, 3))
        basis = basis - quotient((weight * basis).sum(2, keepdim=True), weight.sum(2, keepdim=True))
        for other in done:
            basis = basis - other * (weight * basis * other).sum((2, 3), keepdim=True)
        norm = (weight * basis**2).sum((2, 3))
        norm = norm * (norm > 1e-14 * size)
        done.append(quotient(basis, norm.sqrt()[..., None, None]))
        found.append(torch.stack([(weighted * done[-1]).sum((2, 3)).square().sum(), norm.count_nonzero() / 2]))
    return found


def _dead_feeds(sums: BaselineSums, variance: Tensor, baselines: Baselines, steps: int) -> Tensor:
    """A gain that follows noise explains about one unit of chi-square a step."""
    explained = baselines.gather(((2 * sums.cross.real - sums.weight) / variance).sum(1))
    limit = 3 * steps + 20
    return (explained < limit) & (explained.flip(-1) > 30 * limit) & (baselines.gather(sums.weight.sum(1)) > 0)
