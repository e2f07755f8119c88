"""From a correlator's matrices to calibrated ones, with their missing entries marked and their noise measured."""

import math
import warnings
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.imaging.pipeline.gains import apply_gains, average, solve_gains
from torchkf.imaging.recording import Recording
from torchkf.imaging.sky.peaks import PeakFinder

GainMode = Literal["auto", "stored", "solve", "none"]

# Gains and sources are found on the first steps, over which the sky moves by a small part of a beam.
_WINDOW_STEPS, _WINDOW_SECONDS = 12, 30.0
# A receiver whose power is this many times above or below the median one is broken.
_POWER_RANGE = 30.0
# One that correlates this much less than the median one is not connected to its antenna.
_DEAF_SHARE = 0.2
# Stored gains are kept if they explain this share of what solved gains explain.
_GOOD_ENOUGH = 0.75
_MAX_SAMPLES = 1e10
# Only a damaged file holds a value this many times the usual one.
_WILD = 1e6


class AppliedGains(NamedTuple):
    """Where the gains (polarisation, antenna) came from, and the share of the power that known sources explain.

    ``doubt`` is that of solved gains.
    """

    origin: Literal["stored", "solved", "none"]
    gains: Tensor
    explained: float | None = None
    doubt: str | None = None


class Conditioned(NamedTuple):
    """Calibrated data.

    Attributes:
        covariance: (step, antenna, antenna), the mean of the polarisations; NaN where missing.
        reference: (antenna, antenna), the mean of the quiet steps among the first, at ``reference_time``;
            there are ``reference_steps`` of them.
        samples: the number of independent samples that the scatter of the data implies.
        autocorrelations: false if the diagonal is a stand-in.
    """

    covariance: Tensor
    reference: Tensor
    reference_time: float
    reference_steps: int
    samples: float
    autocorrelations: bool
    calibration: AppliedGains


def prepare(recording: Recording, finder: PeakFinder, mode: GainMode) -> Conditioned | None:
    """Flag, calibrate and combine the polarisations. None if no step has three working receivers."""
    matrices, autocorrelations = _flagged(recording)
    stored = _stored_gains(recording, mode)
    matrices = matrices if stored is None else _plausible(apply_gains(matrices, stored), recording.name)
    usable = matrices.isfinite().any(1).sum(-1).gt(1).sum(-1) >= 3
    if not usable.any():
        return None
    matrices[~usable] = torch.nan
    window = _quiet_steps(matrices, recording.times, usable)
    time = float(recording.times[window].mean())
    matrices = apply_gains(matrices, _connected(average(matrices[window])))
    calibration, correction = _calibrate(recording, average(matrices[window]), time, finder, mode, stored)
    matrices = apply_gains(matrices, correction)
    covariance = average(matrices, 1)
    reference = average(covariance[window])
    nominal = recording.samples * matrices.shape[1] if recording.samples and autocorrelations else None
    samples = _measured_samples(covariance[usable]) or nominal or _residual_samples(reference, finder)
    samples = min(samples, _MAX_SAMPLES)
    return Conditioned(covariance, reference, time, len(window), samples, autocorrelations, calibration)


def _flagged(recording: Recording) -> tuple[Tensor, bool]:
    """Set missing entries and broken receivers to NaN, and give every other receiver a positive power."""
    matrices = recording.covariance.to("cpu", torch.complex128)
    matrices = matrices.where(matrices.isfinite() & (matrices != 0), torch.nan)
    matrices = _plausible((matrices + matrices.mH) / 2, recording.name)
    diagonal = matrices.diagonal(dim1=-2, dim2=-1)
    power = diagonal.real.where(diagonal.real > 0, torch.nan)
    diagonal.fill_(torch.nan)
    heard = matrices.isfinite().any(-1)
    autocorrelations = bool(2 * power.isfinite().sum() > heard.sum())
    if not autocorrelations:
        # Any level will do: the diagonal is not fitted, and the noise is measured against it.
        power = (matrices.shape[-1] * matrices.abs().nanmedian()).expand_as(power)
    usual = power.nanmedian(0).values
    relative = usual / usual.where(heard.any(0), torch.nan).nanmedian(-1, keepdim=True).values
    # Stored gains may account for a receiver of unusual power.
    excused = recording.gains is not None and not recording.equalise
    trusted = ~((relative > _POWER_RANGE) | (relative < 1 / _POWER_RANGE)) | excused
    power = power.where(power.isfinite(), usual.where(usual.isfinite(), usual.nanmedian()))
    diagonal.copy_(power.where(heard, torch.nan))
    scale = usual.sqrt() if recording.equalise and autocorrelations else torch.ones_like(usual)
    return apply_gains(matrices, (scale * trusted).to(matrices.dtype)), autocorrelations


def _plausible(matrices: Tensor, name: str) -> Tensor:
    """Set to NaN what only a damaged file holds, and refuse units that single-precision images cannot."""
    size = matrices.abs()
    power = size.diagonal(dim1=-2, dim2=-1).nanmedian()
    usual = float(power.fmax(size.nanmedian()))
    if usual < 1e-30 or usual > 1e30:
        raise InputError(f"{name}: the values are about {usual:.0e}; the file is corrupt, or needs rescaling")
    wild = size > _WILD * usual
    if wild.any():
        warnings.warn(f"{name}: ignoring {int(wild.sum())} values over {_WILD:.0e} times the usual", stacklevel=2)
    return matrices.masked_fill(wild, torch.nan)


def _connected(matrices: Tensor) -> Tensor:
    """1 for each receiver (polarisation, antenna), but 0 for one that has power and correlates with nothing."""
    coherence = apply_gains(matrices, matrices.diagonal(dim1=-2, dim2=-1).sqrt()).abs()
    coherence.diagonal(dim1=-2, dim2=-1).fill_(torch.nan)
    typical = coherence.nanmedian(-1).values
    return (~(typical < _DEAF_SHARE * typical.nanmedian(-1, keepdim=True).values)).to(matrices.dtype)


def _stored_gains(recording: Recording, mode: GainMode) -> Tensor | None:
    if recording.gains is None and mode == "stored":
        raise InputError(f"{recording.name}: --gains stored, but there are none (an XST file needs --caltable)")
    if recording.gains is None or mode == "none":
        return None
    gains = recording.gains.to("cpu", torch.complex128)
    relative = gains.abs() / gains.abs().where(gains != 0, torch.nan).nanmedian()
    gains = gains.where((relative < _WILD**0.5) & (relative > _WILD**-0.5), 0)
    # Equalising has already set the amplitudes, and better than a table of unknown convention can.
    return gains.sgn() if recording.equalise else gains


def _quiet_steps(matrices: Tensor, times: Tensor, usable: Tensor) -> Tensor:
    """Indices of the first steps, without those that interference has made stronger than the rest."""
    steps = usable.nonzero()[:_WINDOW_STEPS, 0]
    steps = steps[times[steps] <= times[steps[0]] + _WINDOW_SECONDS]
    crosses = matrices[steps][..., ~torch.eye(matrices.shape[-1], dtype=torch.bool)]
    power = crosses.abs().square().flatten(1).nanmean(1)
    return steps[power <= 1.1 * power.quantile(0.25, interpolation="lower")]


def _calibrate(
    recording: Recording, matrices: Tensor, time: float, finder: PeakFinder, mode: GainMode, stored: Tensor | None
) -> tuple[AppliedGains, Tensor]:
    """The calibration, and the gains that are still in ``matrices``."""
    unity = torch.ones_like(matrices[:, 0])
    kept = AppliedGains("none", unity) if stored is None else AppliedGains("stored", stored)
    calibrators = recording.catalogue(time).directions
    if mode == "solve" and not len(calibrators):
        raise InputError(f"{recording.name}: no known source to solve gains on; give --catalogue, or a site and times")
    if mode in ("stored", "none") or not len(calibrators):
        return kept, unity
    solution = solve_gains(matrices, finder, calibrators)
    kept = kept._replace(explained=solution.before)
    if mode == "auto" and stored is not None and solution.before > _GOOD_ENOUGH * solution.after:
        return kept, unity
    if not solution.credible:
        outcome = "using them as asked" if mode == "solve" else "the data are left as they are"
        warnings.warn(
            f"{recording.name}: the known sources do not fit the data, so gains solved on them are not credible; "
            f"{outcome}. Check the time, the frequency and the antennas",
            stacklevel=2,
        )
        if mode == "auto":
            return kept, unity
    elif mode == "auto" and stored is not None:
        warnings.warn(
            f"{recording.name}: the stored gains focus the image badly (the known sources explain "
            f"{solution.before:.0%} of the power with them and {solution.after:.0%} with new ones); using new ones",
            stacklevel=2,
        )
    return AppliedGains("solved", kept.gains * solution.gains, solution.after, solution.doubt), solution.gains


def _measured_samples(covariance: Tensor) -> float | None:
    """From the differences of successive steps, whose variance is ``2 C_ii C_jj / N``."""
    power = covariance.diagonal(dim1=-2, dim2=-1).real[1:]
    squares = covariance.diff(dim=0).abs().square() / (power[:, :, None] * power[:, None])
    typical = squares[:, ~torch.eye(power.shape[-1], dtype=torch.bool)].nanmedian(1).values
    typical = typical[typical > 0]
    # The median of an exponential variable is ln 2 of its mean. A low quantile passes over interference.
    return 2 * math.log(2) / float(typical.quantile(0.1)) if len(typical) else None


def _residual_samples(matrix: Tensor, finder: PeakFinder) -> float:
    """For a lone matrix of unknown integration, all that point sources do not explain counts as noise."""
    scatter = finder.find(matrix, threshold=5.0, limit=20).scatter
    return float(matrix.diagonal().real.nanmean() ** 2 / (scatter**2 * finder.weights(matrix).sum()))
