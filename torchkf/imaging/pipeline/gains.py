"""Receiver gains from point sources whose directions are known and whose powers are not.

Gains follow `Recording`: ``measured[i, j] = g[i] true[i, j] conj(g[j])``. Matrices are (polarisation, antenna,
antenna) with NaN for a missing entry.
"""

import math
from typing import NamedTuple

import torch
from scipy.optimize import nnls
from torch import Tensor

from torchkf.imaging.geometry import lift, square_grid, steering_vectors
from torchkf.imaging.sky.peaks import PeakFinder

_ROUNDS = 25
# A receiver that holds less of the sky than this, beside the median one, is disconnected.
_WEAKEST_GAIN = 0.2
# Uncatalogued sources enter the model only when they are beyond doubt.
_STRANGER_THRESHOLD, _STRANGER_LIMIT = 8.0, 6
# How far rough gains may have shifted the image, and how closely a peak must then sit on a calibrator.
_MAX_SHIFT_BEAMS, _MATCH_BEAMS = 1.2, 0.3
# The calibrators alone are enough where they explain this share of what they do with the strangers.
_AS_GOOD = 0.9
# The share of the achievable fit above which the data were roughly in focus to begin with.
_ROUGHLY_FOCUSED = 0.3
# Gains are taken for a shift of the sky if random phases would line up as well with less than this chance.
_BY_CHANCE = 1e-3
# Conjugated data must fit better by this much in chi-square, with all that is left unexplained counted as noise.
_MIRRORED = 16.0


class GainSolution(NamedTuple):
    """``gains`` (polarisation, antenna), 0 for a dead receiver, and the share of the power explained before and after.

    ``credible`` is false where the data were out of focus and a catalogue turned by a right angle fits about as well.
    ``doubt`` is a sign that the gains have forced another sky onto the calibrators.
    """

    gains: Tensor
    before: float
    after: float
    credible: bool
    doubt: str | None


def average(matrices: Tensor, dim: int = 0) -> Tensor:
    """The mean of the entries that are not missing."""
    present = matrices.isfinite()
    return matrices.where(present, 0).sum(dim) / present.sum(dim)


def apply_gains(matrices: Tensor, gains: Tensor) -> Tensor:
    """Take gains (..., antenna) out of matrices (..., antenna, antenna); a dead receiver's entries become NaN."""
    inverse = (1 / gains).where(gains.isfinite() & (gains != 0), torch.nan)
    return matrices * inverse[..., :, None] * inverse.conj()[..., None, :]


def solve_gains(matrices: Tensor, finder: PeakFinder, calibrators: Tensor) -> GainSolution:
    """Solve on ``calibrators`` (source, 3), with any other bright source in the model at its own direction."""
    shift, strangers, matches = _recognise(average(matrices), finder, calibrators)
    unity = torch.ones_like(matrices[:, 0])
    before = _explained(matrices, finder, torch.cat([calibrators, strangers]), unity)
    sky = torch.cat([calibrators, lift(strangers[:, :2] - shift)])
    gains, after = _fit(matrices, finder, sky, unity * _gradient(finder, shift), fixed=len(calibrators))
    # Scrambled phases leave no image to start from.
    fresh_gains, fresh = _fit_afresh(matrices, finder, calibrators)
    turned = torch.stack([calibrators[:, 1], -calibrators[:, 0], calibrators[:, 2]], 1)
    decoy = _fit_afresh(matrices, finder, turned)[1]
    if fresh > _AS_GOOD * after and _clearly_better(fresh, decoy):
        gains, after = fresh_gains, fresh
    elif len(strangers):
        # A bright stranger, being free to move, lets the whole image slide.
        slide = _recognise(average(apply_gains(matrices, gains.sgn())), finder, calibrators)[0]
        gains = gains * _gradient(finder, slide)
    credible = matches > 1 or before > _ROUGHLY_FOCUSED * after or _clearly_better(after, decoy)
    gains = gains.where(gains.abs() > _WEAKEST_GAIN, 0)
    doubt = _mirrored(matrices, finder, calibrators, max(fresh, after)) or _displaced(gains, finder)
    return GainSolution(gains, before, after, credible, doubt)


def _mirrored(matrices: Tensor, finder: PeakFinder, calibrators: Tensor, explained: float) -> str | None:
    """Conjugation turns the sky by 180 degrees, and gains then put each of two bright sources in the other's place."""
    rival = _fit_afresh(matrices.conj().resolve_conj(), finder, calibrators)[1]
    if (rival - explained) * float(finder.weights(average(matrices)).sum()) > _MIRRORED * max(1 - rival, 1e-3):
        return "they fit better with the sky turned by 180 degrees, so the data may be conjugated"
    return None


def _displaced(gains: Tensor, finder: PeakFinder) -> str | None:
    """Receivers' phases do not slope across an array. Gains that do have carried the sky from somewhere else."""
    pitch = finder.resolution / 2
    shifts = square_grid(2 * math.ceil(min(2 / pitch, 128)) + 1, pitch)
    phases = gains.sgn()
    sums = phases.conj() @ steering_vectors(finder.positions[:, :2], shifts)
    scores = (sums.abs().square() / phases.abs().sum(-1, keepdim=True).clamp(min=1)).mean(0)
    beams, best = shifts.norm(dim=-1) / finder.resolution, int(scores.argmax())
    # Each polarisation's score is an exponential variable, and a regular array repeats the one at no shift.
    least = max(math.log(len(shifts) / 4 / _BY_CHANCE), 2 * float(scores[beams.argmin()]))
    if scores[best] > least and beams[best] > _MAX_SHIFT_BEAMS:
        return (
            f"the solved gains move the whole image by {float(beams[best]):.1f} beams to put it on them, as they would "
            "for conjugated data or a wrong site"
        )
    return None


def _clearly_better(explained: float, rival: float) -> bool:
    """Compare explained with unexplained power: gains can move any one source onto any calibrator."""
    return explained * (1 - rival) > 1.4 * rival * (1 - explained) and explained > rival + 0.005


def _fit_afresh(matrices: Tensor, finder: PeakFinder, calibrators: Tensor) -> tuple[Tensor, float]:
    """Start from the leading eigenvector of data times conjugate model, with higher sources taken as brighter."""
    model = finder.model(calibrators, calibrators[:, 2].clamp(min=0))
    start = torch.linalg.eigh(finder.masked(matrices) * model.conj()).eigenvectors[..., -1]
    return _fit(matrices, finder, calibrators, start.sgn().where(start != 0, 1), fixed=len(calibrators))


def _fit(matrices: Tensor, finder: PeakFinder, sky: Tensor, gains: Tensor, *, fixed: int) -> tuple[Tensor, float]:
    """Alternate between the powers, the directions from ``fixed`` on, and the gains (Salvini and Wijnholds, 2014)."""
    data, weights = finder.masked(matrices), finder.weights(matrices)
    for _ in range(_ROUNDS):
        # The phases alone: dividing by a small amplitude would let a weak receiver's noise decide the powers.
        turned = apply_gains(matrices, gains.sgn())
        sky = finder.refine(average(turned), sky, first_free=fixed, iterations=1)
        models = _models(turned, finder, sky) * weights
        for _ in range(2):
            seen = models * gains.conj()[:, None]
            norm = seen.abs().square().sum(-1)
            gains = (gains + ((data * seen.conj()).sum(-1) / norm).where(norm > 0, gains)) / 2
        gains = gains / gains.abs().median(-1, keepdim=True).values.clamp(min=1e-30)
    return gains, _explained(matrices, finder, sky, gains)


def _models(matrices: Tensor, finder: PeakFinder, sky: Tensor) -> Tensor:
    """The best model of each polarisation with no negative power."""
    models = []
    for matrix in matrices:
        gram, projection = finder.normal_equations(matrix, sky)
        root = torch.linalg.cholesky(gram + 1e-6 * torch.eye(len(sky)))
        scale = projection.abs().max().clamp(min=1e-300)
        target = torch.linalg.solve_triangular(root, projection[:, None] / scale, upper=False)[:, 0]
        models.append(finder.model(sky, scale * torch.from_numpy(nnls(root.T.numpy(), target.numpy())[0])))
    return torch.stack(models)


def _explained(matrices: Tensor, finder: PeakFinder, sky: Tensor, gains: Tensor) -> float:
    """The squared correlation between the data and the model seen through the gains."""
    models = _models(apply_gains(matrices, gains.sgn()), finder, sky) * finder.weights(matrices)
    models, data = models * gains[:, :, None] * gains.conj()[:, None], finder.masked(matrices)
    return float(((models.conj() * data).sum().real / (models.norm() * data.norm())).nan_to_num(0) ** 2)


def _recognise(matrix: Tensor, finder: PeakFinder, calibrators: Tensor) -> tuple[Tensor, Tensor, int]:
    """The shift (2,) of the image that puts most peaks on calibrators, the other peaks (k, 3), and how many match."""
    peaks = finder.find(matrix, threshold=_STRANGER_THRESHOLD, limit=_STRANGER_LIMIT)
    offsets = (peaks.directions[:, None, :2] - calibrators[:, :2]) / finder.resolution
    best, shift, matched = 0.0, calibrators.new_zeros(2), torch.zeros(len(offsets), dtype=torch.bool)
    for candidate in offsets[offsets.norm(dim=-1) < _MAX_SHIFT_BEAMS]:
        miss, nearest = (offsets - candidate).norm(dim=-1).min(1)
        agree = miss < _MATCH_BEAMS
        score = float(agree.sum() - candidate.norm() / (2 * _MAX_SHIFT_BEAMS))
        # One peak alone proves nothing, unless it is in its place already or is all that there is.
        if score > best and (agree.sum() > 1 or agree.all() or candidate.norm() < _MATCH_BEAMS):
            weights = peaks.fluxes.square() * agree
            mean = weights @ offsets[torch.arange(len(offsets)), nearest] / weights.sum()
            best, shift, matched = score, mean * finder.resolution, agree
    return shift, peaks.directions[~matched], int(matched.sum())


def _gradient(finder: PeakFinder, shift: Tensor) -> Tensor:
    """The gains (antenna,) that move the whole image by ``shift`` (2,) in direction cosines."""
    return steering_vectors(finder.positions[:, :2], shift[None])[:, 0]
