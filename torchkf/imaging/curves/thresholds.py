"""Detection thresholds, in standard deviations, from the chance that Gaussian noise crosses them."""

import math

import torch
from scipy.optimize import brentq
from torch import Tensor

# The chance that a run on a steady sky reports a transient.
FALSE_ALARM = 1e-3


def expected_peaks(threshold: float, trials: float, cells: tuple[float, float] = (0.0, 0.0)) -> float:
    """How often noise passes ``threshold`` in so many independent numbers, or images of the given `image_cells`.

    For an image this is the expected Euler characteristic of the region above the threshold (Adler, 1981), which
    counts the peaks between the pixels too.
    """
    length, area = cells
    density = length / math.tau + area * threshold / math.tau**1.5
    return trials * (math.erfc(threshold / math.sqrt(2)) / 2 + density * math.exp(-(threshold**2) / 2))


def threshold_for(false_alarm: float, trials: float, cells: tuple[float, float] = (0.0, 0.0)) -> float:
    """The threshold at which `expected_peaks` is ``false_alarm``."""

    def excess(threshold: float) -> float:
        return math.log(expected_peaks(threshold, max(trials, 1), cells) / false_alarm)

    return brentq(excess, 1.0, 30.0) if excess(1.0) > 0 else 1.0


def image_cells(uv: Tensor, weight: Tensor, width: float) -> tuple[float, float]:
    """Half the perimeter and the area of a square field, in units of the noise's correlation length.

    ``uv`` (n, 2) is in wavelengths, and ``width`` in direction cosines.
    """
    curvature = (math.tau * width) ** 2 * (uv.T * weight) @ uv / weight.sum()
    return float(curvature.diagonal().sqrt().sum()), float(torch.linalg.det(curvature).clamp(min=0).sqrt())
