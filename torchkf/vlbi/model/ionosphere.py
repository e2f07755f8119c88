"""The ionosphere's delay from group delays in two bands."""

import numpy as np


def effective_frequency(frequency: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The frequency F (M,) at which a delay in 1 / F^2 equals the slope that a fit to the channels (M, K) finds."""
    used = (weight > 0) & (frequency > 0)
    weight, frequency = np.where(used, weight, 0), np.where(used, frequency, 1)
    with np.errstate(all="ignore"):
        apart = frequency - (weight * frequency).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
        squared = -(weight * apart**2).sum(axis=1) / (weight * apart / frequency).sum(axis=1)
        return np.where(used.sum(axis=1) > 1, np.sqrt(squared), np.nan)


def band_weights(frequency_x: np.ndarray, frequency_s: np.ndarray) -> np.ndarray:
    """The factors (M, 2) of the X-band and the S-band delay in the sum that is free of the ionosphere."""
    with np.errstate(all="ignore"):
        share = frequency_s**2 / (frequency_x**2 - frequency_s**2)
    return np.column_stack([1 + share, -share])
