"""A source's light curve, how much it varies, and when it is in outburst."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from scipy.stats import chi2
from torch import Tensor

from torchkf.imaging.beamforming import MAD_TO_SIGMA
from torchkf.imaging.curves.inference import Curve, Inferred

# An outburst lasts while the excess is this many times the error of one step.
_LASTING_SIGMAS = 3.0
# Calibration errors are not independent from step to step, so a variation must be this many times their size.
_ABOVE_CALIBRATION = 3.0


class Variability(NamedTuple):
    """How a source's measurements differ from a constant.

    Attributes:
        mean: Their weighted mean.
        mean_sigma: Its error from the noise of the steps.
        modulation: The rms of the variation, without the noise's share, over the mean.
        reduced_chi2: About the mean; near 1 for a steady source.
        chance: An upper bound on the probability that a steady source looks this variable.
        variable: The verdict, at the run's false-alarm rate.
    """

    mean: float
    mean_sigma: float
    modulation: float
    reduced_chi2: float
    chance: float
    variable: bool


@dataclass(kw_only=True, eq=False)
class LightCurve:
    """One source through the run. Every tensor is (step,), over ``steps``.

    The sigmas hold only the error that is new at each step. ``systematic`` is the error that all the steps share.

    Attributes:
        number: Counts from 0, as the column ``source`` of the tables.
        name: That of a known source close by, or empty.
        steps: Indices into the film's times.
        ra_deg: J2000 right ascension; NaN where the data have no site and date.
        dec_deg: J2000 declination.
        measured: ``flux`` and ``sigma`` from each step alone.
        filtered: Given the steps so far.
        smoothed: Given all the steps.
        systematic: A standard deviation, in the unit of the flux.
        variability: The measures of variation, and the verdict.
        position_sigma_deg: The thermal error of the position along each axis, where one position was fitted.
        spectral_index: The flux goes as the frequency to this power; NaN where it was not fitted.
        spectral_index_sigma: Its thermal error.
    """

    number: int
    name: str
    steps: Tensor
    ra_deg: Tensor
    dec_deg: Tensor
    measured: Curve
    filtered: Curve
    smoothed: Curve
    systematic: float
    variability: Variability
    position_sigma_deg: float = math.nan
    spectral_index: float = math.nan
    spectral_index_sigma: float = math.nan


def variability(measured: Curve, log_odds: float, false_alarm: float, drift: float) -> Variability:
    """Test against a constant. ``drift`` is the change of flux that errors of calibration may cause."""
    present = measured.flux.isfinite()
    flux, weight = measured.flux[present], measured.sigma[present] ** -2
    mean, freedom = float(flux @ weight / weight.sum()), len(flux) - 1
    misfit = float((flux - mean).square() @ weight)
    rms = math.sqrt(max(misfit - freedom, 0) / float(weight.sum()))
    # Chi-square sees fast changes best, and the Bayes factor slow ones. Noise gives a factor k with chance under 1/k.
    chance = min(2 * float(chi2.sf(misfit, freedom)), 2 * math.exp(-max(log_odds, 0)), 1.0) if freedom else 1.0
    largest = float(((flux - mean).abs() - _LASTING_SIGMAS * weight.rsqrt()).max())
    floor = _ABOVE_CALIBRATION * drift
    return Variability(
        mean,
        float(weight.sum()) ** -0.5,
        rms / abs(mean) if mean else math.nan,
        misfit / freedom if freedom else math.nan,
        chance,
        chance < false_alarm and (rms > floor or largest > 3 * floor),
    )


def outbursts(measured: Curve, inferred: Inferred, threshold: float) -> Tensor:
    """The significance (step,) of the excess during an outburst, and 0 at other steps.

    An outburst is a jump upwards, or a rise far beyond the source's usual scatter, that passes ``threshold``.
    """
    excess = measured.flux - measured.flux.nanmedian()
    noise, count = measured.sigma.nanmedian().square(), int(measured.flux.isfinite().sum())
    # In a short run both the median and the scatter about it are uncertain.
    usual = (MAD_TO_SIGMA * excess.abs().nanmedian()).square() - noise * (1 + 5 / math.sqrt(count))
    raised = (excess / (measured.sigma.square() + math.pi / 2 * noise / count + usual.clamp(min=0)).sqrt()).nan_to_num(
        0
    )
    flare = inferred.flare
    jumped = (flare.flux / flare.sigma.maximum(measured.sigma)).nan_to_num(0)
    return _runs(raised, threshold).maximum(_runs(jumped, threshold))


def _runs(score: Tensor, threshold: float) -> Tensor:
    """``score`` over the spells that reach ``threshold``, from where they are half way to it until they fade."""
    lasting = score > _LASTING_SIGMAS
    spell = (~lasting).cumsum(0)
    peak = score.new_zeros(len(score) + 1).scatter_reduce(0, spell, score, "amax")[spell]
    begun = torch.where(score > (_LASTING_SIGMAS + threshold) / 2, spell, -1).cummax(0).values == spell
    return score * (lasting & begun & (peak > threshold))
