"""The autonomous analysis of sessions (Karbon et al. 2014)."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import combinations
from warnings import warn

import numpy as np
import torch

from torchkf._support.devices import resolve_device
from torchkf._support.errors import InputError, NumericalError
from torchkf._support.memory import check_memory
from torchkf.filters.sweep import Adjoint
from torchkf.models import Gaussian
from torchkf.vlbi.estimation import findings, priors
from torchkf.vlbi.estimation.carrying import Ending, carry, carry_back, station_key
from torchkf.vlbi.estimation.editing import Setup, edit_session
from torchkf.vlbi.estimation.faults import Kind
from torchkf.vlbi.estimation.least_squares import fit_least_squares
from torchkf.vlbi.estimation.session_parameters import eop_alone, eop_in_series, normal_equations
from torchkf.vlbi.estimation.smoothing import FinalModel, States, full_layout
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.estimation.suspects import MOST_SUSPECTS
from torchkf.vlbi.inputs import PathLike, as_catalogues, as_eop, check_position_sigma, checked, warn_of_gaps
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.model.reduction import Reduced, reduce_observed
from torchkf.vlbi.session import Session
from torchkf.vlbi.solution import EopSeries, Estimated, NormalEquations, SessionEop, Solution

_CREDIBLE_WRMS_PS = 200.0


@dataclass(frozen=True)
class _Edited:
    """A session that is ready for its last run."""

    data: Reduced
    setup: Setup
    layout: ParameterLayout
    positions: np.ndarray  # (S, 3) prior sigmas
    resolved: Session  # with the dropped stations too
    dropped: tuple[str, ...]
    total: int

    def model(self, device: torch.device) -> FinalModel:
        return FinalModel(self.data, self.layout, self.setup, self.positions, device)

    @property
    def ut1_only(self) -> bool:
        return priors.is_ut1_only(self.data.session)

    @property
    def steady_stations(self) -> dict[str, int]:
        """The stations that lie where the a priori has them, by `station_key`."""
        return {
            station_key(site.station.name, site.frame, site.station.position): index
            for index, site in enumerate(self.data.sites)
            if (index,) not in self.setup.edits.of(Kind.STATION)
        }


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
        with _explained(session):
            data, setup, resolved, dropped = _edit(data, position_sigma, target, quiet)
        layout = full_layout(data, setup, sources=sources, velocities=velocities)
        _check_size(session, layout)
        positions = priors.position_sigmas(data.sites, position_sigma)
        edited.append(_Edited(data, setup, layout, positions, resolved, dropped, len(session.observations)))
    edited.sort(key=lambda one: one.data.epochs.mjd[0])
    chains = ([one for one in edited if one.ut1_only == kind] for kind in (False, True))
    solutions = [solution for chain in chains for solution in _smooth_chain(chain, table, target, least_squares)]
    for solution in solutions:
        _warn_if_doubtful(solution)
    return sorted(solutions, key=lambda solution: solution.eop.mjd[0])


@contextmanager
def _explained(session: Session) -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"{session.name}: no model fits the delays; check their unit, sign and epochs") from error


def _check_distinct(sessions: Sequence[Session]) -> None:
    """The same delays twice would halve the variances."""

    def keys(session: Session) -> set[tuple[int, str, str]]:
        rows, names = session.observations, np.array([station.name for station in session.stations])
        seconds = np.round(rows.seconds + 86400 * session.day).astype(int)
        return set(zip(seconds.tolist(), *np.sort(names[rows.stations]).T.tolist(), strict=True))

    for first, second in combinations([session for session in sessions if len(session.observations)], 2):
        if first.mjd.min() <= second.mjd.max() and second.mjd.min() <= first.mjd.max() and keys(first) & keys(second):
            raise InputError(f"{first.name} and {second.name} hold some of the same delays; give each session once")


def _edit(
    data: Reduced, position_sigma: float | None, device: torch.device, quiet: bool
) -> tuple[Reduced, Setup, Session, tuple[str, ...]]:
    """Edit, and start again without any station whose delays are beyond repair. Also gives all delays, resolved."""
    whole, kept = data, np.ones(len(data.residual), dtype=bool)
    dropped: list[str] = []
    while True:
        data, setup = edit_session(data, priors.position_sigmas(data.sites, position_sigma), device=device, quiet=quiet)
        if (before := whole.ambiguities) and (after := data.ambiguities):
            change = np.zeros_like(before.count)
            change[kept] = after.count - before.count[kept]
            whole = whole.with_ambiguities(change)
        if setup.hopeless is None:
            return data, setup, whole.session, tuple(dropped)
        dropped.append(data.session.stations[setup.hopeless].name)
        warn(f"{data.session.name}: {dropped[-1]} is left out: no clock fits its delays", stacklevel=4)
        kept[kept] = others = (data.pair != setup.hopeless).all(axis=1)
        data = data.select(others).compacted()


def _smooth_chain(
    chain: Sequence[_Edited], table: EopTable, device: torch.device, least_squares: bool
) -> Iterator[Solution]:
    """Filter forwards through the sessions, then smooth backwards, holding one session's covariances at a time."""
    starts: list[tuple[Gaussian, torch.Tensor | None]] = []
    ending = None
    for one in chain:
        model, mjd = one.model(device), one.data.epochs.mjd
        fresh = model.prior(model.mean, model.sigma)
        if ending is None:
            starts.append((fresh, None))
        else:
            starts.append(carry(ending, fresh, one.layout, mjd[0], one.steady_stations, ut1_only=one.ut1_only))
        if one is not chain[-1]:
            ending = Ending(model.run(starts[-1][0]).final, one.layout, mjd[-1], np.ptp(mjd), one.steady_stations)
    later: Adjoint | None = None
    for one, (prior, transition) in zip(chain[::-1], starts[::-1], strict=True):
        with _explained(one.data.session):
            model, reference = one.model(device), findings.reference_clock(one.data, one.setup)
            run = model.run(prior, keep_cov=True)
            states, first = model.smooth(run, reference, later)
            normals = normal_equations(model)
            if len(chain) == 1:
                session_eop = eop_alone(model, table, normals)
            else:
                session_eop = eop_in_series(model, table, states.smoothed.value, prior, run, later)
            classical = fit_least_squares(one.data, one.setup, one.positions, reference) if least_squares else None
        later = None if transition is None else carry_back(first, transition)
        yield replace(_solution(one, states, reference, normals, session_eop), least_squares=classical)


def _check_size(session: Session, layout: ParameterLayout) -> None:
    """Editing holds the design and the suspects' effects on every delay; smoothing, a covariance for every epoch."""
    rows = session.observations[session.observations.usable]
    per_epoch = np.unique(rows.seconds, return_counts=True)[1]
    editing = len(rows) * (2 * MOST_SUSPECTS + 5 * layout.size) + 4 * int(per_epoch.max(initial=0)) ** 2
    job = f"a session of {len(rows):,} delays at {len(per_epoch):,} epochs with {layout.size} states"
    check_memory(
        8 * max(editing, len(per_epoch) * layout.size**2), job, "split it, or use --realtime, which needs less"
    )


def _solution(one: _Edited, states: States, reference: int, normals: NormalEquations, eop: SessionEop) -> Solution:
    data, setup = one.data, one.setup
    layout, edits, names = states.layout, setup.edits, [station.name for station in data.session.stations]
    final = Estimated(states.smoothed.value[-1], states.smoothed.sigma[-1])
    return Solution(
        session=data.session,
        resolved=one.resolved,
        sites=data.sites,
        observations_total=one.total,
        session_eop=eop,
        normal_equations=normals,
        eop=EopSeries(data.epochs.mjd, data.apriori_eop, *_part(states.smoothed, layout.eop)),
        forward_eop=EopSeries(data.epochs.mjd, data.apriori_eop, *_part(states.forward, layout.eop)),
        ut1_only=one.ut1_only,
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
        dropped_stations=one.dropped,
        bad_stretches=findings.bad_stretches(data, edits),
        frames={site.station.name: site.frame for site in data.sites},
        noise=findings.noise_report(data, setup.noise),
        rounds=setup.rounds,
        converged=setup.settled,
    )


def _part(series: Estimated, states: np.ndarray) -> Estimated:
    return Estimated(series.value[..., states], series.sigma[..., states])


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
