"""Weights measured on the residuals.

A file's weights are often only relative, and often out of date after calibration. They are scaled by a factor for each
step, baseline and channel. A factor is the geometric mean of the residuals' power, which outliers hardly move, and it
differs from the common one only where the data clearly say so.
"""

import math

import torch
from torch import Tensor

from torchkf.imaging.synthesis.store import Intensity, Store

# The mean and the standard deviation of the logarithm of an exponential variable.
_LOG_MEAN, _LOG_SIGMA = -0.5772157, math.pi / math.sqrt(6)
_CLEARLY = 4.0
# Gaussian noise passes this many times its mean power twice in a thousand million visibilities.
_OUTLIER = 20.0
# A factor needs this many data; with fewer, a residual that is small by chance would get a huge weight.
_ENOUGH = 24
# The fit is not exact beyond this share of the sky's brightness, so no step's image is taken to be quieter.
_PRECISION = 2e-5


class Weigher:
    """Holds the logarithms of the factors on the variance. ``rejected`` is the share of the data left out."""

    def __init__(self, store: Store) -> None:
        self.store, self.rejected = store, 0.0
        baselines, channels = store.observation.shape[0], len(store.frequencies)
        self.baselines, self.channels = (torch.zeros(size, device=store.device) for size in (baselines, channels))

    def reweigh(self) -> None:
        """Measure the factors on the stored residuals, and store the weights."""
        self._measure(channels=True)
        steps = self._measure(channels=False)
        rejected = present = 0
        for index, (item, level) in enumerate(zip(self.store, steps, strict=True)):
            weight = (item.given.log() - level - self.baselines[item.baselines, None] - self.channels).exp()
            brightness = (weight * _power(item.observed)).sum()
            weight = weight / (2 * _PRECISION**2 * brightness).clamp(min=1)
            wild = weight * _power(item.residual) > _OUTLIER
            rejected, present = rejected + int(wild.sum()), present + int((weight > 0).sum())
            self.store[index] = item._replace(weight=(2 * weight).masked_fill_(wild, 0))
        self.rejected = rejected / present

    def _measure(self, *, channels: bool) -> Tensor:
        """Renew the factors of the channels or of the baselines, given the others. Returns those of the steps."""
        old = self.channels if channels else self.baselines
        sums, counts, levels, sizes = torch.zeros_like(old), torch.zeros_like(old), [], []
        for item in self.store:
            present = item.given > 0
            logs = (_log_power(item) - self.baselines[item.baselines, None] - self.channels).where(present, 0)
            sizes.append(present.sum())
            levels.append(logs.sum() / sizes[-1].clamp(min=1))
            logs = logs - levels[-1] * present
            index = torch.arange(len(old), device=old.device) if channels else item.baselines
            sums.index_add_(0, index, logs.sum(0 if channels else 1))
            counts.index_add_(0, index, present.sum(0 if channels else 1).float())
        new = _pooled(old + sums / counts.clamp(min=1), counts)
        shift = ((new - old) * counts).sum() / counts.sum()
        old.copy_(new)
        return _pooled(torch.stack(levels), torch.stack(sizes).float()) - shift


def _power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _log_power(item: Intensity) -> Tensor:
    power = _power(item.residual).maximum(1e-12 * _power(item.observed))
    return power.log() + item.given.log() - _LOG_MEAN


def _pooled(means: Tensor, counts: Tensor) -> Tensor:
    """Give one value to all the means that agree with the median to within their errors."""
    errors = _LOG_SIGMA / counts.sqrt()
    usual = (means - means[counts > 0].median()).abs() <= _CLEARLY * errors
    usual |= counts < _ENOUGH
    common = (means * counts)[usual].sum() / counts[usual].sum()
    # Where many differ, the others differ too, and are moved only part of the way.
    excess = ((means - common).square() - errors.square())[usual & (counts > 0)].mean().clamp(min=0)
    trust = excess / (excess + errors.square()) * (counts[~usual].sum() > 0.05 * counts.sum())
    return means.where(~usual, common + trust * (counts >= _ENOUGH) * (means - common))
