"""The analyst's work, done by the filter: find what is wrong with a session and learn how noisy it is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from torchkf._support.errors import NumericalError
from torchkf._support.progress import track
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.disturbances import Disturbances, Gains
from torchkf.vlbi.estimation.faults import Edits, Estimate, Fault, Kind, hopeless_station, make_edits
from torchkf.vlbi.estimation.likelihood import noise_score
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.estimation.scan_filter import ScanFilter
from torchkf.vlbi.estimation.selection import Stepwise
from torchkf.vlbi.estimation.states import Layout
from torchkf.vlbi.estimation.suspects import outlier_statistic, suspects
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


def edit_session(data: Reduced, positions: np.ndarray, *, device: torch.device, quiet: bool) -> Setup:
    """Repeat rounds of filtering, testing and learning until nothing changes. ``positions``: prior sigmas (S, 3)."""
    anchor, layout = priors.busiest_station(data), Layout(len(data.sites))
    sigma = priors.prior_sigmas(layout, positions, anchor=anchor, ut1_only=priors.is_ut1_only(data.session))
    edits = Edits(np.ones(len(data.residual), dtype=bool), {})
    setup = Setup(edits, NoiseLevels.typical(len(data.sites)), priors.first_clocks(data, anchor))

    def rounds() -> Iterator[None]:
        nonlocal setup
        while not setup.settled and setup.hopeless is None and setup.rounds < MAX_ROUNDS:
            setup = _round(data, layout, sigma, setup, device)
            yield

    for _ in track(rounds(), "editing, round", quiet=quiet):
        if not setup.edits.used.any():
            raise NumericalError(f"{data.session.name}: no delay agrees with the others")
    return setup


def session_filter(
    data: Reduced,
    layout: Layout,
    sigma: np.ndarray,
    setup: Setup,
    device: torch.device,
    shocks: Mapping[int, np.ndarray] | None = None,
) -> ScanFilter:
    """The filter for the delays less their known faults, from a prior of standard deviations ``sigma`` (n,)."""
    mean = np.zeros(layout.size)
    mean[layout.clock], mean[layout.clock_rate] = setup.clocks.T
    weight = setup.edits.used / setup.noise.observation_variance(data)
    delays = data.residual - setup.edits.effect(data)
    return ScanFilter(data, layout, setup.noise, delays, weight, mean, sigma, shocks or {}, device)


def _round(data: Reduced, layout: Layout, sigma: np.ndarray, setup: Setup, device: torch.device) -> Setup:
    """Filter once, choose the faults anew, and move the noise levels one step up the likelihood."""
    gains = Gains(session_filter(data, layout, sigma, setup, device))
    smoothed, variance = gains.disturbances(), setup.noise.observation_variance(data)
    weight = setup.edits.used / variance
    found, explained = _choose_faults(data, layout, setup, weight, gains, smoothed)
    readmitted = smoothed.residual**2 < _READMISSION * (variance + smoothed.fit_variance)
    readmitted &= setup.lessons < _LAST_READMISSION
    edits = make_edits(data, setup.edits.used | readmitted, found)

    noise, start, likelihood_gain = setup.noise, setup.clocks, np.inf
    if explained < 0.3:  # what is learnt while large faults remain would hide them
        score, effects = noise_score(data, layout, noise, weight, smoothed)
        noise, likelihood_gain = noise.improved(score, gains.information(effects) / 2)
        # Centring the clocks' prior on their smoothed start makes it as good as diffuse.
        clocks = np.column_stack([layout.clock, layout.clock_rate])
        start = start + sigma[clocks] ** 2 * smoothed.shock_score[0, clocks]
    changes = int(np.sum(edits.used != setup.edits.used)) + len(edits.faults.keys() ^ setup.edits.faults.keys())
    settled = setup.lessons >= len(_CAUTION) - 1 and likelihood_gain < 2 and changes <= len(weight) / 500
    hopeless = hopeless_station(data, edits, noise) if setup.lessons >= 2 or setup.rounds >= 8 else None
    return Setup(edits, noise, start, setup.rounds + 1, setup.lessons + (noise is not setup.noise), settled, hopeless)


def _choose_faults(
    data: Reduced, layout: Layout, setup: Setup, weight: np.ndarray, gains: Gains, smoothed: Disturbances
) -> tuple[dict[Fault, Estimate], float]:
    """The faults that the data demand, and the share of the misfit that the change from ``setup`` removes."""
    edits = setup.edits
    faults = suspects(data, layout, edits, weight, smoothed)
    if not faults:
        return {}, 0.0
    parts = [fault.effect(data).T for fault in faults]
    effects = np.concatenate(parts).T
    # The ridge decides between effects that the data cannot tell apart, or from the state.
    ridge = 1e-9 * np.einsum("m,mp,mp->p", weight, effects, effects) + 1e-14
    information, score = gains.information(effects) + np.diag(ridge), (weight * smoothed.residual) @ effects
    search = Stepwise(faults, [len(part) for part in parts], information, score, gains.misfit)
    search.reopen(edits.faults)
    typical = float(np.median(outlier_statistic(weight, smoothed)[edits.used])) / _MEDIAN_CHI2
    geometric = np.array([fault.kind in (Kind.STATION, Kind.SOURCE) for fault in faults], dtype=bool)
    caution = _CAUTION[min(setup.lessons, len(_CAUTION) - 1)]
    cautions = np.where(geometric & priors.is_ut1_only(data.session), _INTENSIVE_CAUTION, 1.0) * caution
    found = search.search(int(edits.used.sum()), typical, cautions, stations_to_free=len(data.sites) // 2)
    return found, 1 - search.misfit / max(gains.misfit, 1e-9)
