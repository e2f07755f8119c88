"""The tables, summary and figure of an analysis."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchkf._support.folders import Writers
from torchkf._support.outputs import write_csv, write_json
from torchkf.vlbi.io.figure import draw_eop
from torchkf.vlbi.io.ivs_eop import write_ivs_eop
from torchkf.vlbi.io.provenance import Provenance, one_word
from torchkf.vlbi.io.sinex import write_sinex
from torchkf.vlbi.model.earth import horizon_axes
from torchkf.vlbi.session import Session
from torchkf.vlbi.solution import EOP_NAMES, FORMAT_VERSION, EopSeries, Solution

Table = tuple[Sequence[str], Iterator[Sequence[Any]]]

COMMON_FILES = ("summary.json", "eop.csv", "eop.png")
SMOOTHED_FILES = ("eop_forward.csv", "stations.csv", "troposphere.csv", "sources.csv", "residuals.csv")
LEAST_SQUARES_FILE = "eop_least_squares.csv"
AMBIGUITIES_FILE = "ambiguities.csv"
_SERIES = "series"


def common_writers(summary: dict[str, Any], series: Mapping[str, EopSeries]) -> Writers:
    """`COMMON_FILES`. The table is of the first series; the figure shows them all."""
    writers: list[Callable[[Path], None]] = [
        partial(write_json, content=summary, overwrite=False),
        _csv(_eop(next(iter(series.values())))),
        partial(draw_eop, title=summary["session"], series=series),
    ]
    return dict(zip(COMMON_FILES, writers, strict=True))


def solution_writers(solutions: Sequence[Solution], provenance: Provenance) -> tuple[dict[str, Any], Writers]:
    """The summary and the files of one session, or of a series with a folder of tables for each of its sessions."""
    stems = _stems([solution.session for solution in solutions])
    if len(solutions) == 1:
        summary, writers = solutions[0].summary(), dict(_session_writers(solutions[0]))
    else:
        summary = _series_summary(solutions, stems)
        series = {"smoothed": [one.eop for one in solutions], "forward": [one.forward_eop for one in solutions]}
        writers = dict(common_writers(summary, {name: _joined(parts) for name, parts in series.items()}))
        writers[SMOOTHED_FILES[0]] = _csv(_eop(_joined(series["forward"])))
        for stem, solution in zip(stems, solutions, strict=True):
            writers |= {f"{stem}/{name}": write for name, write in _session_writers(solution).items()}
    for stem, solution in zip(stems, solutions, strict=True):
        writers[f"{stem}.snx"] = partial(write_sinex, solution=solution, provenance=provenance)
    for suffix, intensive in (("eoxy", False), ("eopi", True)):
        if chosen := [solution for solution in solutions if solution.ut1_only == intensive]:
            name = f"{stems[0] if len(stems) == 1 else _SERIES}.{suffix}"
            writers[name] = partial(write_ivs_eop, solutions=chosen, provenance=provenance)
    return summary, writers


def expected_files(sessions: Sequence[Session], *, least_squares: bool) -> list[str]:
    """The files that solving these sessions, in order of time, is sure to write."""
    stems, tables = _stems(sessions), [*COMMON_FILES, *SMOOTHED_FILES, *[LEAST_SQUARES_FILE] * least_squares]
    if len(stems) > 1:
        tables = [*COMMON_FILES, SMOOTHED_FILES[0], *(f"{stem}/{name}" for stem in stems for name in tables)]
    return [*tables, *(f"{stem}.snx" for stem in stems)]


def stale_files(folder: Path, written: Writers) -> list[str]:
    """The files of the kinds that a run writes, which this one did not."""
    patterns = (*SMOOTHED_FILES, LEAST_SQUARES_FILE, AMBIGUITIES_FILE, "*.snx", "*.eoxy", "*.eopi")
    return [file.name for pattern in patterns for file in sorted(folder.glob(pattern)) if file.name not in written]


def _stems(sessions: Sequence[Session]) -> list[str]:
    """A file name for each. Sessions of one name are numbered."""
    names = [one_word(session.name) for session in sessions]
    return [name if names.count(name) == 1 else f"{name}_{index}" for index, name in enumerate(names, 1)]


def _session_writers(solution: Solution) -> Writers:
    series = {"smoothed": solution.eop, "forward": solution.forward_eop}
    tables = (_eop(solution.forward_eop), *(make(solution) for make in (_stations, _troposphere, _sources, _residuals)))
    writers = dict(zip(SMOOTHED_FILES, map(_csv, tables), strict=True))
    if solution.least_squares is not None:
        series["least squares"] = solution.least_squares.eop
        writers[LEAST_SQUARES_FILE] = _csv(_eop(solution.least_squares.eop))
    if (found := solution.resolved.observations.ambiguities) is not None:
        writers[AMBIGUITIES_FILE] = _csv(_by_delay(solution.resolved, ["x_band", "s_band"], *found.count.T))
    return {**common_writers(solution.summary(), series), **writers}


def _series_summary(solutions: Sequence[Solution], stems: Sequence[str]) -> dict[str, Any]:
    summaries = [solution.summary() | {"folder": stem} for solution, stem in zip(solutions, stems, strict=True)]
    weights = [(solution.residuals.sigma[solution.used] ** -2.0).sum() for solution in solutions]
    used = [int(solution.used.sum()) for solution in solutions]
    return {
        "format_version": FORMAT_VERSION,
        "session": f"{summaries[0]['session']} to {summaries[-1]['session']}",
        "wrms_ps": float(np.average([solution.wrms_ps**2 for solution in solutions], weights=weights) ** 0.5),
        "observations_used": sum(used),
        "observations_total": sum(summary["observations_total"] for summary in summaries),
        "clock_breaks": [event for summary in summaries for event in summary["clock_breaks"]],
        "mean_nis": float(np.average([solution.mean_nis for solution in solutions], weights=used)),
        "converged": all(solution.converged for solution in solutions),
        "sessions": summaries,
    }


def _joined(parts: Sequence[EopSeries]) -> EopSeries:
    """In order of time."""
    order = np.argsort(np.concatenate([part.mjd for part in parts]), kind="stable")
    return EopSeries(
        *(np.concatenate(column)[order] for column in zip(*(vars(p).values() for p in parts), strict=True))
    )


def _csv(table: Table) -> Callable[[Path], None]:
    return partial(write_csv, header=table[0], rows=table[1], overwrite=False)


def _with_sigmas(*names: str) -> list[str]:
    return [*names, *(_tagged(name, "sigma") for name in names)]


def _tagged(name: str, tag: str) -> str:
    """'x_pole_mas' becomes 'x_pole_sigma_mas': the unit stays last."""
    quantity, unit = name.rsplit("_", 1)
    return f"{quantity}_{tag}_{unit}"


def _eop(series: EopSeries) -> Table:
    header, columns = ["mjd"], [series.mjd[:, None]]
    for part in (slice(0, 3), slice(3, 5)):
        header += _with_sigmas(*EOP_NAMES[part]) + [_tagged(name, "offset") for name in EOP_NAMES[part]]
        columns += [series.total[:, part], series.sigma[:, part], series.offset[:, part]]
    return header, iter(np.hstack(columns).round(8).tolist())


def _by_station(solution: Solution, header: list[str], *parts: np.ndarray) -> Table:
    """A row of the ``parts`` (T, S, ...) wherever a station observed."""
    epoch, station = np.nonzero(np.isfinite(solution.zenith_hydrostatic))
    names = np.array([one.name for one in solution.session.stations])[station]
    numbers = np.column_stack([part[epoch, station] for part in parts]).round(4)
    columns = solution.eop.mjd[epoch].round(8), names, *numbers.T
    return ["mjd", "station", *header], zip(*(column.tolist() for column in columns), strict=True)


def _stations(solution: Solution) -> Table:
    header = ["x_m", "y_m", "z_m", *_with_sigmas("east_mm", "north_mm", "up_mm"), *_with_sigmas("clock_ps")]
    apriori = np.array([station.position for station in solution.session.stations])
    total = apriori + np.einsum("tsc,scx->tsx", solution.positions.value, horizon_axes(apriori)) / 1000
    return _by_station(solution, header, total, *solution.positions, *solution.clocks)


def _troposphere(solution: Solution) -> Table:
    header = ["zenith_hydrostatic_mm", *_with_sigmas("zenith_wet_mm")]
    header += _with_sigmas("gradient_north_mm", "gradient_east_mm")
    return _by_station(solution, header, solution.zenith_hydrostatic, *solution.zenith_wet, *solution.gradients)


def _sources(solution: Solution) -> Table:
    rows = ([name, *np.hstack(offset).round(4).tolist()] for name, offset in solution.source_offsets.items())
    return ["source", *_with_sigmas("east_mas", "north_mas")], rows


def _residuals(solution: Solution) -> Table:
    columns = *np.round(solution.residuals, 2), solution.used.astype(int)
    return _by_delay(solution.session, [*_with_sigmas("residual_ps"), "used"], *columns)


def _by_delay(session: Session, header: list[str], *columns: np.ndarray) -> Table:
    rows = session.observations
    stations, sources = (np.array([entry.name for entry in listed]) for listed in (session.stations, session.sources))
    columns = session.mjd.round(8), *stations[rows.stations.T], sources[rows.source], *columns
    return ["mjd", "station_1", "station_2", "source", *header], zip(*(part.tolist() for part in columns), strict=True)
