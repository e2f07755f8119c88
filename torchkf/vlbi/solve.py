"""The autonomous analysis of sessions (Karbon et al. 2014)."""

from collections.abc import Sequence
from itertools import combinations
from warnings import warn

import numpy as np
import torch

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf.vlbi.estimation import priors
from torchkf.vlbi.estimation.smoothing import full_layout
from torchkf.vlbi.estimation.stages import EditedSession, edit_or_drop, explained, smooth_chain
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.estimation.suspects import MOST_SUSPECTS
from torchkf.vlbi.inputs import PathLike, as_catalogues, as_eop, check_position_sigma, checked, warn_of_gaps
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.model.reduction import reduce_observed
from torchkf.vlbi.session import Session
from torchkf.vlbi.solution import Solution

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

    Returns:
        The smoothed series, and all that the editing found. A fit that is not credible comes with a warning.

    Raises:
        InputError: Fewer than two scans are usable, the a priori do not cover the session, or memory would not do.
        NumericalError: No model fits the delays.

    Example:
        >>> from torchkf import vlbi
        >>> truth = vlbi.simulate_session(stations=2, hours=1, eop_offset=(0, 0, 0.2, 0, 0))
        >>> solution = vlbi.solve_session(truth.session, position_sigma=1.0)
        >>> f"UT1 is {solution.eop.offset[:, 2].mean():.1f} ms ahead of the a priori"
        'UT1 is 0.2 ms ahead of the a priori'
    """
    (solution,) = solve_series(
        [session],
        apriori=apriori,
        eop=eop,
        sources=sources,
        velocities=velocities,
        least_squares=least_squares,
        position_sigma=position_sigma,
        device=device,
        quiet=quiet,
    )
    return solution


def solve_series(
    sessions: Sequence[Session],
    *,
    apriori: Catalogues | PathLike | None = None,
    eop: EopTable | PathLike | None = None,
    sources: bool = False,
    velocities: bool = False,
    least_squares: bool = False,
    position_sigma: float | None = None,
    device: str | torch.device = "cpu",
    quiet: bool = True,
) -> list[Solution]:
    """Solve several sessions as one series. The options are those of `solve_session`.

    Each session is edited alone. Earth orientation and the station positions are then carried from each to the next,
    and smoothed over all. Intensives are tied to each other, and not to the longer sessions.

    Returns:
        A solution for each session, in order of time.

    Raises:
        InputError: As for `solve_session`; or there is no session, or two hold the same delays.
        NumericalError: No model fits a session's delays.
    """
    check_position_sigma(position_sigma)
    if isinstance(sessions, Session) or not len(sessions):
        raise InputError("sessions must be a list of one or more sessions")
    sessions, target = [checked(session) for session in sessions], resolve_device(device)
    _check_distinct(sessions)
    catalogues, table, edited = as_catalogues(apriori), as_eop(eop), []
    for session in sessions:
        free, leaders = range(len(session.sources) if sources else 0), np.arange(len(session.stations))
        _check_size(session, ParameterLayout(leaders, sources=free, velocities=velocities))
        data = reduce_observed(session, catalogues, table)
        warn_of_gaps(data.sites, catalogues, position_sigma)
        with explained(session):
            data, setup, resolved, dropped = edit_or_drop(data, position_sigma, target, quiet)
        layout = full_layout(data, setup, sources=sources, velocities=velocities)
        _check_size(session, layout)
        positions = priors.position_sigmas(data.sites, position_sigma)
        edited.append(EditedSession(data, setup, layout, positions, resolved, dropped, len(session.observations)))
    edited.sort(key=lambda one: one.data.epochs.mjd[0])
    chains = ([one for one in edited if one.ut1_only == kind] for kind in (False, True))
    solutions = [solution for chain in chains for solution in smooth_chain(chain, table, target, least_squares)]
    for solution in solutions:
        _warn_if_doubtful(solution)
    return sorted(solutions, key=lambda solution: solution.eop.mjd[0])


def _check_distinct(sessions: Sequence[Session]) -> None:
    """The same delays twice would halve the variances."""

    def keys(session: Session) -> set[tuple[int, str, str]]:
        rows, names = session.observations, np.array([station.name for station in session.stations])
        seconds = np.round(rows.seconds + 86400 * session.day).astype(int)
        return set(zip(seconds.tolist(), *np.sort(names[rows.stations]).T.tolist(), strict=True))

    for first, second in combinations([session for session in sessions if len(session.observations)], 2):
        if first.mjd.min() <= second.mjd.max() and second.mjd.min() <= first.mjd.max() and keys(first) & keys(second):
            raise InputError(f"{first.name} and {second.name} hold some of the same delays; give each session once")


def _check_size(session: Session, layout: ParameterLayout) -> None:
    """Editing holds the design and the suspects' effects on every delay; smoothing, a covariance for every epoch."""
    rows = session.observations[session.observations.usable]
    per_epoch = np.unique(rows.seconds, return_counts=True)[1]
    editing = len(rows) * (2 * MOST_SUSPECTS + 5 * layout.size) + 4 * int(per_epoch.max(initial=0)) ** 2
    job = f"a session of {len(rows):,} delays at {len(per_epoch):,} epochs with {layout.size} states"
    check_memory(
        8 * max(editing, len(per_epoch) * layout.size**2), job, "split it, or use --realtime, which needs less"
    )


def _warn_if_doubtful(solution: Solution) -> None:
    outliers = ((~solution.used).sum() - sum(stretch["delays"] for stretch in solution.bad_stretches)) / len(
        solution.used
    )
    doubts = {
        f"the WRMS is {solution.wrms_ps:.0f} ps": not solution.wrms_ps < _CREDIBLE_WRMS_PS,
        f"the mean NIS is {solution.mean_nis:.2f}": solution.mean_nis > 2,
        f"{1 - solution.used.mean():.0%} of the delays are outliers": outliers > 0.2 or solution.used.mean() < 0.5,
        f"the editing had not settled after {solution.rounds} rounds": not solution.converged,
    }
    if reasons := [reason for reason, holds in doubts.items() if holds]:
        warn(f"{solution.session.name}: the solution is doubtful: {'; '.join(reasons)}", stacklevel=3)
