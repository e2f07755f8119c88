"""The core's Kalman smoother run along frequency, over as many channels as the evidence asks.

A spectrum is taken as a random walk, or as the integral of one, from channel to channel. The kind and the size of the
steps are chosen for each spectrum by marginal likelihood, under a prior that is fitted to all the spectra.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchkf.filters import KalmanFilter
from torchkf.models import Gaussian, PerStep, StateSpaceModel
from torchkf.radio.solver.constant.baselines import quotient

_NO_DATA = 1e14  # the variance of a channel without data, in units of the spectrum's usual one
_FALSE_ALARM = 4.5  # standard deviations at which a departure from the smooth curve is believed
_CHUNK_ELEMENTS = 1 << 22


class SmoothedSpectra(NamedTuple):
    """``values`` and their ``variance`` (spectrum, channel), and each spectrum's ``choice`` of process."""

    values: Tensor
    variance: Tensor
    choice: Tensor


def smooth_spectra(
    values: Tensor, precision: Tensor, choice: Tensor | None = None, *, retune: bool = True
) -> SmoothedSpectra:
    """Smooth real or complex ``values`` (spectrum, channel), whose errors have the mean square 1 / ``precision``.

    Features too sharp for the smooth curve are kept where they are significant. The search for the smoothness is
    coarse at first. Given an earlier ``choice`` it is fine and local, or without ``retune`` there is none.
    """
    parts = torch.view_as_real(values).movedim(-1, 0).double() if values.is_complex() else values[None].double()
    count, weight = len(parts), precision.double()
    usual = weight.where(weight > 0, torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(1.0)
    centre = quotient((parts * weight).sum(-1, keepdim=True), weight.sum(-1, keepdim=True))
    unit = (count * usual).rsqrt()
    scaled, noise = (parts - centre) / unit * weight.sign(), (usual / weight).clamp_max(_NO_DATA)
    processes = _processes(values.shape[-1]).to(scaled.device)
    if choice is None or retune:
        choice = _choose(scaled, noise, processes, choice)
    kf, prior = _filter(scaled, noise, processes.flatten(0, 1)[choice])
    found = kf.smooth(scaled[..., None], prior)
    mean, variance = found.mean[..., 0], found.cov[0, ..., 0, 0].clamp_min(0)
    share = _sharp_share((scaled - mean).square().sum(0) / noise, weight > 0, count)
    mean, variance = mean + share * (scaled - mean), variance + share * (noise - variance).clamp_min(0)
    mean = mean * unit + centre
    smooth = torch.complex(*mean) if values.is_complex() else mean[0]
    variance = (variance / usual).where(weight.any(-1, keepdim=True), torch.inf)
    return SmoothedSpectra(smooth.to(values.dtype), variance.to(precision.dtype), choice)


def _processes(channels: int) -> Tensor:
    """(kind, length, 2) the variances that value and slope gain in a channel, for smoothing lengths an octave apart."""
    octaves = torch.arange(-1, math.log2(channels) + 2.5, dtype=torch.float64)
    lengths = 2 ** torch.cat([octaves.new_tensor([-9, -6, -3]), octaves])
    rough = torch.stack([lengths**-2, lengths**-2 / channels**3], -1)
    return torch.stack([rough, torch.stack([0 * lengths, lengths.clamp_min(0.1) ** -4], -1)])


def _filter(scaled: Tensor, noise: Tensor, variances: Tensor) -> tuple[KalmanFilter, Gaussian]:
    level, slope = variances.unbind(-1)
    steps = torch.stack([level + slope / 3, slope / 2, slope / 2, slope], -1).unflatten(-1, (2, 2))
    spread = 10 + 4 * quotient((scaled.square().sum(0) / noise).sum(-1), noise.reciprocal().sum(-1))
    first = torch.stack(torch.broadcast_tensors(spread, slope * scaled.shape[-1] / 3), -1)
    transition = scaled.new_tensor([[1.0, 1.0], [0.0, 1.0]])
    model = StateSpaceModel(transition, scaled.new_tensor([[1.0, 0.0]]), steps, PerStep(noise[..., None, None]))
    return KalmanFilter(model, "joseph", validate=False), Gaussian.from_variance(torch.zeros_like(first), first)


def _choose(scaled: Tensor, noise: Tensor, processes: Tensor, last: Tensor | None) -> Tensor:
    """Each spectrum's place among the flattened ``processes``: the best of every other one, or near the ``last``."""
    count, device = processes.shape[1], noise.device
    if last is None:
        lengths = torch.arange(count - 1, -1, -2, device=device)[:, None].expand(-1, len(noise))
        trials = torch.cat([lengths, lengths[:-1] + count - 1])
    else:
        lengths = (last % count + torch.arange(-1, 2, device=device)[:, None]).clamp(0, count - 1)
        trials = torch.cat([lengths, lengths + count])
    evidence = noise.new_full((2 * count, len(noise)), -torch.inf)
    for part in trials.split(max(1, _CHUNK_ELEMENTS // scaled.numel())):
        kf, prior = _filter(scaled, noise, processes.flatten(0, 1)[part][:, None])
        evidence.scatter_(
            0, part, kf.log_likelihood(scaled[..., None], prior).sum(1).nan_to_num(-1e300, -1e300, -1e300)
        )
    likelihood = posterior = evidence.softmax(0)
    for _ in range(10):
        posterior = likelihood * (posterior.sum(1, keepdim=True) - posterior + 1 / len(evidence))
        posterior = posterior / posterior.sum(0)
    return posterior.argmax(0)


def _sharp_share(squares: Tensor, seen: Tensor, parts: int) -> Tensor:
    """The James-Stein share of each residual that is signal, judged alone, with its neighbours and across spectra."""
    share, counts = torch.zeros_like(squares), parts * seen.double()
    near = (5 * avg_pool1d(values[None], 5, 1, 2)[0] for values in (squares, counts))
    for total, freedom in ((squares, counts), near, (squares.sum(0), counts.sum(0))):
        # Wilson and Hilferty's cube root makes a chi-square nearly normal.
        mean, scatter = quotient(total, freedom), 2 / (9 * freedom.clamp_min(1))
        believed = mean ** (1 / 3) > 1 - scatter + _FALSE_ALARM * scatter.sqrt()
        share = torch.maximum(share, torch.where(believed, 1 - 1 / mean, 0))
    return share * seen
