"""The analyst's work, done by the filter: find what is wrong with a session and learn how noisy it is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchkf._support.errors import NumericalError
from torchkf._support.progress import track
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.disturbances import Disturbances, disturbances, information
from torchkf.vlbi.estimation.faults import Edits, Fault, FaultSize, Kind, days_since, make_edits, stacked_effects
from torchkf.vlbi.estimation.likelihood import noise_score
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.scan_filter import SessionModel
from torchkf.vlbi.estimation.selection import Stepwise
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.estimation.stretches import hopeless_station, without_stretches
from torchkf.vlbi.estimation.suspects import outlier_statistic, suspects
from torchkf.vlbi.estimation.unwrapping import mend_by_fit
from torchkf.vlbi.model.reduction import Reduced

MAX_ROUNDS = 25

# Thresholds start high. Faults chosen while the noise is still set too low would soak it up and keep it low.
_CAUTION = (5.0, 2.0, 1.0)
# An Intensive can hardly tell a displaced station or source from weather, and freeing one would cost it UT1.
_INTENSIVE_CAUTION = 5.0
_MEDIAN_CHI2 = 0.455  # with one degree of freedom
# Without both limits, a borderline delay would go in and out for ever.
_LAST_READMISSION = 8
_READMISSION = 0.8 * Kind.OUTLIER.threshold


@dataclass(frozen=True)
class Setup:
    """All that the filter has worked out about a session, short of the solution."""

    edits: Edits
    noise: NoiseLevels
    clocks: np.ndarray  # (S, 2) offset and rate at the first scan
    rounds: int = 0
    lessons: int = 0  # how many of them also learnt the noise
    settled: bool = False
    hopeless: int | None = None  # a station that should be taken out before starting again


def edit_session(data: Reduced, positions: np.ndarray, *, device: torch.device, quiet: bool) -> tuple[Reduced, Setup]:
    """Repeat rounds of filtering, testing and learning until nothing changes. ``positions``: prior sigmas (S, 3).

    The data come back with their ambiguities mended.
    """
    anchor, layout = priors.busiest_station(data), ParameterLayout(data.leaders)
    sigma = priors.prior_sigmas(layout, positions, anchor=anchor, ut1_only=priors.is_ut1_only(data.session))
    model = SessionModel(data, layout, device)
    edits = Edits(np.ones(len(data.residual), dtype=bool), {})
    setup = Setup(edits, NoiseLevels.typical(data.leaders), priors.first_clocks(data, anchor))

    def rounds() -> Iterator[None]:
        nonlocal setup
        while not setup.settled and setup.hopeless is None and setup.rounds < MAX_ROUNDS:
            setup, change = _round(model, sigma, setup)
            model.data = model.data.with_ambiguities(change)
            yield

    for _ in track(rounds(), "editing, round", quiet=quiet):
        if not setup.edits.used.any():
            raise NumericalError(f"{data.session.name}: no delay agrees with the others")
    return model.data, setup


def clock_prior(layout: ParameterLayout, setup: Setup) -> np.ndarray:
    """The mean (n,) of the first state."""
    mean = np.zeros(layout.size)
    mean[layout.clock], mean[layout.clock_rate] = setup.clocks.T
    return mean


def _round(model: SessionModel, sigma: np.ndarray, setup: Setup) -> tuple[Setup, np.ndarray]:
    """Filter once, choose the faults and changes of ambiguity (M, 2), and move the noise up the likelihood."""
    data, layout, noise = model.data, model.layout, setup.noise
    delays, prior = data.residual - setup.edits.effect(data), model.prior(clock_prior(layout, setup), sigma)
    run = model.filter(noise, delays, setup.edits.used, prior)
    smoothed, variance = disturbances(model, noise, run), noise.observation_variance(data)
    weight = setup.edits.used / variance
    faults = suspects(data, layout, setup.edits, weight, smoothed)
    score, noise_effects = noise_score(model, noise, weight, smoothed)
    effects, levels = stacked_effects(data, faults, noise_effects), len(score)
    fault_score = (weight * smoothed.residual) @ effects[:, :-levels]
    # The ridge decides between effects that the data cannot tell apart, or from the state.
    ridge = 1e-9 * np.einsum("m,mp,mp->p", weight, effects[:, :-levels], effects[:, :-levels]) + 1e-14
    joint = information(model, run, effects)
    found: dict[Fault, FaultSize] = {}
    explained = 0.0
    if faults:
        search = Stepwise(faults, joint[:-levels, :-levels] + np.diag(ridge), fault_score, float(run.misfit))
        found, explained = _choose_faults(data, setup, search, weight, smoothed)
    readmitted = smoothed.residual**2 < _READMISSION * (variance + smoothed.fit_variance)
    readmitted &= setup.lessons < _LAST_READMISSION
    edits = make_edits(data, setup.edits.used | readmitted, found)
    # A residual is to be trusted only if the faults that it was computed with still stand.
    left_out = np.where(setup.edits.used | edits.used | (explained > 0.3), np.nan, smoothed.residual)
    edits, change = mend_by_fit(data, edits, left_out, variance + smoothed.fit_variance)
    edits = without_stretches(data, edits, left_out, variance + smoothed.fit_variance)
    edits, start = _without_opening_breaks(data, edits, setup.clocks)

    likelihood_gain = np.inf
    if explained < 0.3:  # what is learnt while large faults remain would hide them
        noise, likelihood_gain = noise.improved(score, joint[-levels:, -levels:] / 2)
        # Centring the clocks' prior on their smoothed start makes it as good as diffuse.
        clocks = np.column_stack([layout.clock, layout.clock_rate])
        start = start + sigma[clocks] ** 2 * smoothed.shock_score[0, clocks]
    changes = int(np.sum(edits.used != setup.edits.used)) + len(edits.faults.keys() ^ setup.edits.faults.keys())
    changes += int((change.any(axis=1) & setup.edits.used).sum())
    settled = setup.lessons >= len(_CAUTION) - 1 and likelihood_gain < 2 and changes <= len(weight) / 500
    hopeless = hopeless_station(data, edits, noise) if setup.lessons >= 2 or setup.rounds >= 8 else None
    lessons = setup.lessons + (noise is not setup.noise)
    return Setup(edits, noise, start, setup.rounds + 1, lessons, settled, hopeless), change


def _without_opening_breaks(data: Reduced, edits: Edits, clocks: np.ndarray) -> tuple[Edits, np.ndarray]:
    """A break with no good delay before it only says where the clock (S, 2) starts."""
    faults, clocks = dict(edits.faults), clocks.copy()
    for fault, (size, _) in edits.faults.items():
        if fault.kind in (Kind.BREAK, Kind.RATE_BREAK):
            station, epoch = fault.where
            if not (edits.used & (data.pair == station).any(axis=1) & (data.epoch < epoch)).any():
                line = [1, 0] if fault.kind is Kind.BREAK else [-days_since(data, 0)[epoch], 1]
                clocks[station] += size * line
                del faults[fault]
    return replace(edits, faults=faults), clocks


def _choose_faults(
    data: Reduced, setup: Setup, search: Stepwise, weight: np.ndarray, smoothed: Disturbances
) -> tuple[dict[Fault, FaultSize], float]:
    """The faults that the data demand, and the share of the misfit that the change from ``setup`` removes."""
    edits, faults, misfit = setup.edits, search.faults, search.misfit
    search.reopen(edits.faults)
    typical = float(np.median(outlier_statistic(weight, smoothed)[edits.used])) / _MEDIAN_CHI2
    geometric = np.array([fault.kind in (Kind.STATION, Kind.SOURCE) for fault in faults], dtype=bool)
    caution = _CAUTION[min(setup.lessons, len(_CAUTION) - 1)]
    cautions = np.where(geometric & priors.is_ut1_only(data.session), _INTENSIVE_CAUTION, 1.0) * caution
    found = search.search(int(edits.used.sum()), typical, cautions, stations_to_free=len(data.sites) // 2)
    return found, 1 - search.misfit / max(misfit, 1e-9)
