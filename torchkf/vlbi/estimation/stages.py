"""The two stages of an analysis: each session is edited alone, and then a chain of them is smoothed."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from warnings import warn

import numpy as np
import torch

from torchkf._support.errors import NumericalError
from torchkf.filters.sweep import Adjoint
from torchkf.models import Gaussian
from torchkf.vlbi.estimation import findings, priors
from torchkf.vlbi.estimation.carrying import Ending, carry, carry_back, station_key
from torchkf.vlbi.estimation.editing import Setup, edit_session
from torchkf.vlbi.estimation.faults import Kind
from torchkf.vlbi.estimation.least_squares import fit_least_squares
from torchkf.vlbi.estimation.session_parameters import eop_alone, eop_in_series, normal_equations
from torchkf.vlbi.estimation.smoothing import FinalModel, States
from torchkf.vlbi.estimation.states import ParameterLayout
from torchkf.vlbi.estimation.unwrapping import follow_clocks
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.model.reduction import Reduced
from torchkf.vlbi.session import Session
from torchkf.vlbi.solution import EopSeries, Estimated, NormalEquations, SessionEop, Solution


@dataclass(frozen=True)
class EditedSession:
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


@contextmanager
def explained(session: Session) -> Iterator[None]:
    """Turn a singular system into an error that says what to check."""
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise NumericalError(f"{session.name}: no model fits the delays; check their unit, sign and epochs") from error


def edit_or_drop(
    data: Reduced, position_sigma: float | None, device: torch.device, quiet: bool
) -> tuple[Reduced, Setup, Session, tuple[str, ...]]:
    """Edit, and start again without any station whose delays are beyond repair. Also gives all delays, resolved."""
    whole = data = data.with_ambiguities(follow_clocks(data))
    kept, dropped = np.ones(len(data.residual), dtype=bool), []
    while True:
        mended, setup = edit_session(
            data, priors.position_sigmas(data.sites, position_sigma), device=device, quiet=quiet
        )
        if setup.hopeless is None:
            break
        # What a fit with that station made of the ambiguities is not to be trusted either.
        dropped.append(data.session.stations[setup.hopeless].name)
        warn(f"{data.session.name}: {dropped[-1]} is left out: no clock fits its delays", stacklevel=4)
        kept[kept] = others = (data.pair != setup.hopeless).all(axis=1)
        data = data.select(others).compacted()
    change = np.zeros((len(kept), 2), dtype=int)
    if data.ambiguities and mended.ambiguities:
        change[kept] = mended.ambiguities.count - data.ambiguities.count
    return mended, setup, whole.with_ambiguities(change).session, tuple(dropped)


def smooth_chain(
    chain: Sequence[EditedSession], table: EopTable, device: torch.device, least_squares: bool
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
        with explained(one.data.session):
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


def _solution(
    one: EditedSession, states: States, reference: int, normals: NormalEquations, eop: SessionEop
) -> Solution:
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
