"""Weights measured on the residuals.

A file's weights are often only relative, and often out of date after calibration. They are scaled by a factor for each
step, baseline and channel. A factor is the geometric mean of the residuals' power, which outliers hardly move, and it
differs from the common one only where the data clearly say so. What the weights say beyond such factors is
believed as far as the residuals bear it out.
"""

import math

import torch
from torch import Tensor

from torchkf.imaging.synthesis.hands import LOG_MEAN, LOG_SIGMA
from torchkf.imaging.synthesis.store import Intensity, Store

_CLEARLY = 4.0
# Gaussian noise passes this many times its mean power twice in a thousand million visibilities.
_OUTLIER = 20.0
# A factor needs this many data; with fewer, a residual that is small by chance would get a huge weight.
_ENOUGH = 24
# The fit is not exact beyond this share of the sky's brightness, so no step's image is taken to be quieter.
_PRECISION = 2e-5
# Logarithms of weights that scatter less than this do no harm if they are wrong.
_HARMLESS = 0.1


class Weigher:
    """Holds the logarithms of the factors on the variance. ``rejected`` is the share of the data left out.

    The file's weights are raised to the power ``trust``.
    """

    def __init__(self, store: Store) -> None:
        self.store, self.rejected = store, 0.0
        baselines, channels = store.observation.shape[0], len(store.frequencies)
        self.baselines, self.channels = (torch.zeros(size, device=store.device) for size in (baselines, channels))
        self.trust = 1.0
        self._pattern = self._weight_pattern()

    def reweigh(self) -> None:
        """Measure the factors on the stored residuals, and store the weights."""
        self._measure_trust()
        self._measure(channels=True)
        steps = self._measure(channels=False)
        rejected = present = 0
        for index, (item, level) in enumerate(zip(self.store, steps, strict=True)):
            weight = (self._log_given(item) - level - self.baselines[item.baselines, None] - self.channels).exp()
            brightness = (weight * _power(item.observed)).sum()
            weight = weight / (2 * _PRECISION**2 * brightness).clamp(min=1)
            wild = weight * _power(item.residual) > _OUTLIER
            rejected, present = rejected + int(wild.sum()), present + int((weight > 0).sum())
            self.store[index] = item._replace(weight=(2 * weight).masked_fill_(wild, 0))
        self.rejected = rejected / present

    def _log_given(self, item: Intensity) -> Tensor:
        return item.given.log() * max(self.trust, 1e-6)

    def _weight_pattern(self) -> tuple[Tensor, Tensor] | None:
        """The mean logarithms of the file's weights by baseline and by channel; None if they tell nearly all."""
        pattern = torch.zeros_like(self.baselines), torch.zeros_like(self.channels)
        for axis, means in enumerate(pattern):
            sums, counts = torch.zeros_like(means), torch.zeros_like(means)
            for item in self.store:
                index = torch.arange(len(means), device=means.device) if axis else item.baselines
                sums.index_add_(0, index, _unexplained(item, pattern).sum(1 - axis))
                counts.index_add_(0, index, (item.given > 0).sum(1 - axis).float())
            means += sums / counts.clamp(min=1)
        spread = sum(float(_unexplained(item, pattern).square().sum()) for item in self.store)
        return pattern if spread > _HARMLESS**2 * float(counts.sum()) else None

    def _measure_trust(self) -> None:
        """Regress the logarithm of the residuals' power on that of the weights."""
        if self._pattern is None:
            return
        product = spread = 0.0
        for item in self.store:
            logs = _unexplained(item, self._pattern)
            product += float((logs * _log_power(item)).where(item.given > 0, 0).sum())
            spread += float(logs.square().sum())
        trust = -product / spread
        self.trust = max(trust, 0.0) if trust < 1 - _CLEARLY * LOG_SIGMA / math.sqrt(spread) else 1.0

    def _measure(self, *, channels: bool) -> Tensor:
        """Renew the factors of the channels or of the baselines, given the others. Returns those of the steps."""
        old = self.channels if channels else self.baselines
        sums, counts, levels, sizes = torch.zeros_like(old), torch.zeros_like(old), [], []
        for item in self.store:
            present = item.given > 0
            logs = (
                _log_power(item) + self._log_given(item) - self.baselines[item.baselines, None] - self.channels
            ).where(present, 0)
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


def _unexplained(item: Intensity, pattern: tuple[Tensor, Tensor]) -> Tensor:
    """The logarithms of a step's weights, less those of its baselines and channels and less their mean."""
    present = item.given > 0
    logs = (item.given.log() - pattern[0][item.baselines, None] - pattern[1]).where(present, 0)
    return logs - present * logs.sum() / present.sum().clamp(min=1)


def _power(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _log_power(item: Intensity) -> Tensor:
    power = _power(item.residual).maximum(1e-12 * _power(item.observed))
    return power.log() - LOG_MEAN


def _pooled(means: Tensor, counts: Tensor) -> Tensor:
    """Give one value to all the means that agree with the median to within their errors."""
    errors = LOG_SIGMA / counts.sqrt()
    usual = (means - means[counts > 0].median()).abs() <= _CLEARLY * errors
    usual |= counts < _ENOUGH
    common = (means * counts)[usual].sum() / counts[usual].sum()
    # Where many differ, the others differ too, and are moved only part of the way.
    excess = ((means - common).square() - errors.square())[usual & (counts > 0)].mean().clamp(min=0)
    trust = excess / (excess + errors.square()) * (counts[~usual].sum() > 0.05 * counts.sum())
    return means.where(~usual, common + trust * (counts >= _ENOUGH) * (means - common))
