"""One source's variability, learned from its own measurements, and the curves that follow from it.

Every hypothesis of the `Bank` is a Kalman filter. Their likelihoods weigh them, and the curves are their weighted
mean, so the error bars include the doubt about how the source varies. Jumps are added while the evidence asks for them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkf.imaging.curves.processes import DECAYS, FLARE, SLOW_WALK, Bank, Variations

_MAX_ROUNDS = 10
# The curves mix this many of the likeliest hypotheses, and as many that stand for all the others.
_MIXED = 20
# An innovation of this many standard deviations is tried as a jump.
_SURPRISE = 3.0
# Before the data are seen, a curve has about this many jumps.
_EXPECTED_JUMPS = 0.2
# Jumps are first tried on a few shapes, and on all if that comes this near in log evidence.
_SCREENING_MARGIN = 4.0
_BATCH_STEPS = 50_000


class Curve(NamedTuple):
    """A value and its standard deviation, (step,) each."""

    flux: Tensor
    sigma: Tensor


class Inferred(NamedTuple):
    """Curves given the steps so far and given all; the part in flares; and the log Bayes factor for any variation."""

    filtered: Curve
    smoothed: Curve
    flare: Curve
    log_odds: float


class _Trial(NamedTuple):
    """``events`` are the steps at which the flare jumps and, negated, those at which it is cut off."""

    events: frozenset[int]
    hypotheses: Variations
    log_joint: Tensor

    @property
    def log_evidence(self) -> float:
        return float(self.log_joint.logsumexp(0))


def infer(measured: Curve, bank: Bank) -> Inferred:
    """Filter and smooth independent measurements. NaN is a step without one; at least one must be there."""
    present = measured.flux.isfinite()
    centre, unit = measured.flux[present].median(), measured.sigma[present].median()
    if present.sum() < 2:
        only = Curve(centre.expand_as(present), unit.expand_as(present))
        return Inferred(only, only, Curve(0 * only.flux, only.sigma), 0.0)
    series = _Series((measured.flux - centre) / unit, (measured.sigma / unit).square().where(present, 1), bank)
    quiet = best = series.weigh(frozenset())
    for _ in range(_MAX_ROUNDS):
        shapes = torch.tensor([SLOW_WALK, int(best.hypotheses.shape[best.log_joint.argmax()])])
        rough = [series.weigh(events, shapes) for events in sorted(series.proposals(best), key=sorted)]
        likely = max(rough, key=lambda trial: trial.log_evidence, default=None)
        if likely is None or likely.log_evidence < best.log_evidence - _SCREENING_MARGIN:
            break
        if (rival := series.weigh(likely.events)).log_evidence <= best.log_evidence:
            break
        best = rival
    filtered, smoothed, flare = series.curves(best)
    varying = quiet.log_joint[1:] if best is quiet else torch.cat([quiet.log_joint[1:], best.log_joint])
    steady_prior = float(quiet.hypotheses.log_prior[0].exp())
    log_odds = float(varying.logsumexp(0) - quiet.log_joint[0]) + math.log(steady_prior / (1 - steady_prior))
    return Inferred(
        Curve(centre + unit * filtered.flux, unit * filtered.sigma),
        Curve(centre + unit * smoothed.flux, unit * smoothed.sigma),
        Curve(unit * flare.flux, unit * flare.sigma),
        log_odds,
    )


def _representatives(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Weights and indices of a few hypotheses whose mixture is close to that of all.

    The many ways to vary a little are each unlikely, so the likeliest alone would make a source seem surely steady.
    """
    top, index = weights.topk(_MIXED)
    rest = weights.index_fill(0, index, 0).cumsum(0)
    marks = rest[-1] * (torch.arange(_MIXED) + 0.5) / _MIXED
    drawn, counts = torch.searchsorted(rest, marks).unique(return_counts=True)
    return torch.cat([top, counts * rest[-1] / _MIXED]), torch.cat([index, drawn])


class _Series:
    """Measurements ``y`` (step,) about zero, in units of their usual noise."""

    def __init__(self, y: Tensor, variance: Tensor, bank: Bank) -> None:
        self.y, self.variance, self.bank = y, variance, bank
        # Steps of little weight must not set the scales.
        values = (y / variance.sqrt().clamp(min=1))[y.isfinite()]
        self.reach, self.spread = float(values.abs().max()), float(values.std())

    def _jumps(self, events: frozenset[int]) -> Tensor:
        jumps = torch.zeros_like(self.y)
        for event in events:
            jumps[abs(event)] = self.reach**2 if event >= 0 else -1
        return jumps

    def weigh(self, events: frozenset[int], shapes: Tensor | None = None) -> _Trial:
        """The joint probability of the data, these jumps and each hypothesis; or each steady or of these ``shapes``."""
        hypotheses, likelihoods = self.bank.hypotheses(self.spread, flaring=bool(events)), []
        if shapes is not None:
            hypotheses = hypotheses.take(torch.isin(hypotheses.shape, shapes) | (hypotheses.amplitude == 0))
        for index in torch.arange(len(hypotheses.shape)).split(max(_BATCH_STEPS // len(self.y), 1)):
            kf, prior = self.bank.filter(hypotheses.take(index), self._jumps(events), self.variance, self.reach)
            likelihoods.append(kf.log_likelihood(self.y[:, None], prior))
        # The rate of jumps has an exponential prior, so each one that is found makes the next more likely.
        count = len(events)
        cost = count * math.log(len(self.y) * (1 + 1 / _EXPECTED_JUMPS)) - math.lgamma(count + 1)
        return _Trial(events, hypotheses, torch.cat(likelihoods).nan_to_num(-math.inf) + hypotheses.log_prior - cost)

    def proposals(self, trial: _Trial) -> set[frozenset[int]]:
        """Sets of jumps to try next, from the innovations of the best hypothesis and of the best steady one."""
        steady = trial.log_joint.masked_fill(trial.hypotheses.amplitude > 0, -math.inf).argmax()
        lasting = steady.new_tensor(len(DECAYS) - 1 if trial.events else 0)
        best, plain, held = self._innovations(trial, torch.stack([trial.log_joint.argmax(), steady, lasting]))
        # A jump can hide in a rough hypothesis, but then shows as a sudden change of the steady one's innovations.
        change = plain.diff(prepend=plain[:1]) / math.sqrt(2)
        sudden = change.where(change.abs() < plain.abs(), plain) * (change * plain > 0)
        proposed = []
        for score in (best, sudden):
            score[[abs(event) for event in trial.events]] = 0
            size = score.abs()
            order = [int(step) for step in size.argsort(descending=True)[:64] if size[step] > _SURPRISE]
            if not order:
                continue
            rises = [step for step in order if score[step] > 0][:1]
            first = min((event for event in (*trial.events, *rises) if event >= 0), default=len(size))
            ends = [-step for step in order if score[step] < 0 and step > first][:1]
            proposed += [order[:1], rises + ends, [step for step in order if size[step] > size[order[0]] / 2]]
            proposed += [ends] * bool(trial.events) + [[0]] * (order[0] < 3)
        sets = {trial.events.union(steps) for steps in proposed}
        # The end of a flare can pass for a decay or for a jump downwards, but not if the flare is held at its height.
        if trial.events and (last := max(trial.events, key=abs)) >= 0:
            drop = held.diff(prepend=held[:1])[last + 1 :]
            if len(drop) and drop.min() < -_SURPRISE:
                sets.add(trial.events | {-(last + 1 + int(drop.argmin()))})
            if len(trial.events) > 1 and held[last] < 0:
                sets.add(trial.events - {last} | {-last})
        return sets - {trial.events}

    def _innovations(self, trial: _Trial, index: Tensor) -> Tensor:
        """(hypothesis, step), in standard deviations; 0 at the first step and where there is no measurement."""
        chosen, jumps = trial.hypotheses.take(index), self._jumps(trial.events)
        kf, prior = self.bank.filter(chosen, jumps, self.variance, self.reach)
        out, (F, Q, H) = kf(self.y[:, None], prior), self.bank.parts(chosen, jumps)
        H = H[:, None]
        expected = (H @ F @ out.mean[:, :-1, :, None])[..., 0, 0]
        variance = (H @ (F @ out.cov[:, :-1] @ F.mT + Q) @ H.mT)[..., 0, 0] + self.variance[1:]
        return torch.nn.functional.pad(((self.y[1:] - expected) / variance.sqrt()).nan_to_num(0), (1, 0))

    def curves(self, trial: _Trial) -> tuple[Curve, Curve, Curve]:
        """The filtered flux, the smoothed flux and the smoothed flare, each mixed over the likely hypotheses."""
        weights, index = _representatives(trial.log_joint.softmax(0))
        chosen, jumps = trial.hypotheses.take(index), self._jumps(trial.events)
        kf, prior = self.bank.filter(chosen, jumps, self.variance, self.reach)
        filtered, smoothed = kf(self.y[:, None], prior), kf.smooth(self.y[:, None], prior)
        H = self.bank.parts(chosen, jumps)[2][:, None]

        def mixed(mean: Tensor, cov: Tensor, row: Tensor) -> Curve:
            values, variances = (row @ mean[..., None])[..., 0, 0], (row @ cov @ row.mT)[..., 0, 0]
            flux = weights @ values
            return Curve(flux, (weights @ (variances.clamp(min=0) + (values - flux).square())).sqrt())

        flare = mixed(smoothed.mean, smoothed.cov, torch.eye(4, dtype=H.dtype)[FLARE, None])
        return mixed(filtered.mean, filtered.cov, H), mixed(smoothed.mean, smoothed.cov, H), flare
