"""The autonomous analysis of one session (Karbon et al. 2014)."""

from dataclasses import replace
from warnings import warn

import numpy as np
import torch

from torchkf._support.devices import resolve_device
from torchkf._support.errors import NumericalError
from torchkf._support.memory import check_memory
from torchkf.vlbi.estimation import findings, priors
from torchkf.vlbi.estimation.editing import Setup, edit_session
from torchkf.vlbi.estimation.faults import Kind
from torchkf.vlbi.estimation.least_squares import fit_least_squares
from torchkf.vlbi.estimation.smoothing import States, full_layout, smooth_session
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.estimation.suspects import MOST_SUSPECTS
from torchkf.vlbi.inputs import PathLike, as_catalogues, as_eop, check_position_sigma, checked, warn_of_gaps
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.model.reduction import Reduced, reduce_observed
from torchkf.vlbi.session import Session
from torchkf.vlbi.solution import EopSeries, Estimated, Solution

_CREDIBLE_WRMS_PS = 200.0


def solve_session(
    session: Session,
    *,
    apriori: Catalogues | PathLike | None = None,
    eop: EopTable | PathLike | None = None,
    sources: bool = False,
    velocities: bool = False,
    least_squares: bool = False,
    position_sigma: float | None = None,
    device: str | torch.device = "cpu",
    quiet: bool = True,
) -> Solution:
    """Edit, filter and smooth a session, with no help from an analyst or from least squares.

    Args:
        apriori: the catalogues or their folder. Without them the session's own positions are used, with a warning.
        eop: a-priori Earth orientation or its file; by default that of astropy-iers-data.
        sources: also estimate every source's position. A bad source's is estimated in any case.
        velocities: also estimate a velocity for each station.
        least_squares: afterwards also solve by piecewise-linear least squares, for comparison.
        position_sigma: how good the a-priori station positions are, in mm horizontally and twice that in height.
            By default 6 for a catalogue's, and 150 in all directions for the session file's own.
        device: where the filter runs. The delay model always runs on the CPU.
    """
    check_position_sigma(position_sigma)
    session, target, catalogues = checked(session), resolve_device(device), as_catalogues(apriori)
    free_sources = range(len(session.sources) if sources else 0)
    _check_size(session, ParameterLayout(np.arange(len(session.stations)), sources=free_sources, velocities=velocities))
    data = reduce_observed(session, catalogues, as_eop(eop))
    warn_of_gaps(data.sites, catalogues, position_sigma)
    try:
        data, setup, dropped = _edit(data, position_sigma, target, quiet)
        positions = priors.position_sigmas(data.sites, position_sigma)
        layout = full_layout(data, setup, sources=sources, velocities=velocities)
        _check_size(session, layout)
        reference = findings.reference_clock(data, setup)
        states = smooth_session(data, layout, setup, positions, reference, target)
        classical = fit_least_squares(data, setup, positions, reference) if least_squares else None
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"{session.name}: no model fits the delays; check their unit, sign and epochs") from error
    solution = _solution(data, setup, states, reference, len(session.observations), dropped)
    _warn_if_doubtful(solution)
    return replace(solution, least_squares=classical)


def _edit(
    data: Reduced, position_sigma: float | None, device: torch.device, quiet: bool
) -> tuple[Reduced, Setup, list[str]]:
    """Edit, and start again without any station whose delays are beyond repair."""
    dropped: list[str] = []
    while True:
        setup = edit_session(data, priors.position_sigmas(data.sites, position_sigma), device=device, quiet=quiet)
        if setup.hopeless is None:
            return data, setup, dropped
        dropped.append(data.session.stations[setup.hopeless].name)
        warn(f"{data.session.name}: {dropped[-1]} is left out: no clock fits its delays", stacklevel=3)
        data = data.select((data.pair != setup.hopeless).all(axis=1)).compacted()


def _check_size(session: Session, layout: ParameterLayout) -> None:
    """Editing holds the design and the suspects' effects on every delay; smoothing, a covariance for every epoch."""
    rows = session.observations[session.observations.usable]
    per_epoch = np.unique(rows.seconds, return_counts=True)[1]
    editing = len(rows) * (4 * MOST_SUSPECTS + 5 * layout.size) + 4 * int(per_epoch.max(initial=0)) ** 2
    job = f"a session of {len(rows):,} delays at {len(per_epoch):,} epochs with {layout.size} states"
    check_memory(
        8 * max(editing, len(per_epoch) * layout.size**2), job, "split it, or use --realtime, which needs less"
    )


def _solution(data: Reduced, setup: Setup, states: States, reference: int, total: int, dropped: list[str]) -> Solution:
    layout, edits, names = states.layout, setup.edits, [station.name for station in data.session.stations]
    final = Estimated(states.smoothed.value[-1], states.smoothed.sigma[-1])
    return Solution(
        session=data.session,
        observations_total=total,
        eop=EopSeries(data.epochs.mjd, data.apriori_eop, *_part(states.smoothed, layout.eop)),
        forward_eop=EopSeries(data.epochs.mjd, data.apriori_eop, *_part(states.forward, layout.eop)),
        ut1_only=priors.is_ut1_only(data.session),
        positions=_part(states.smoothed, layout.position),
        velocities=_part(final, layout.velocity) if layout.velocity.size else None,
        clocks=states.clocks,
        zenith_hydrostatic=findings.zenith_hydrostatic(data),
        zenith_wet=_part(states.smoothed, layout.wet),
        gradients=_part(states.smoothed, layout.gradient),
        source_offsets={
            data.session.sources[k].name: _part(final, layout.source[i]) for i, k in enumerate(layout.sources)
        },
        residuals=states.residuals,
        used=edits.used,
        mean_nis=states.mean_nis,
        reference_clock=names[reference],
        clock_breaks=findings.clock_breaks(data, edits),
        clock_rate_breaks=findings.rate_breaks(data, edits),
        baseline_offsets_ps={
            (names[first], names[second]): float(final.value[state])
            for (first, second), state in zip(layout.baselines, layout.baseline, strict=True)
        },
        bad_sources=findings.bad_sources(data, edits),
        bad_stations=tuple(names[station] for (station,) in edits.of(Kind.STATION)),
        dropped_stations=tuple(dropped),
        frames={site.station.name: site.frame for site in data.sites},
        noise=findings.noise_report(data, setup.noise),
        rounds=setup.rounds,
        converged=setup.settled,
    )


def _part(series: Estimated, states: np.ndarray) -> Estimated:
    return Estimated(series.value[..., states], series.sigma[..., states])


def _warn_if_doubtful(solution: Solution) -> None:
    doubts = {
        f"the WRMS is {solution.wrms_ps:.0f} ps": not solution.wrms_ps < _CREDIBLE_WRMS_PS,
        f"the mean NIS is {solution.mean_nis:.2f}": solution.mean_nis > 2,
        f"{1 - solution.used.mean():.0%} of the delays are outliers": solution.used.mean() < 0.8,
        f"the editing had not settled after {solution.rounds} rounds": not solution.converged,
    }
    if reasons := [reason for reason, holds in doubts.items() if holds]:
        warn(f"{solution.session.name}: the solution is doubtful: {'; '.join(reasons)}", stacklevel=3)
