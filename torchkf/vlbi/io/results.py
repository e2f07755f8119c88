"""The tables, summary and figure of an analysis."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchkf._support.folders import Writers
from torchkf._support.outputs import write_csv, write_json
from torchkf.vlbi.io.figure import draw_eop
from torchkf.vlbi.model.earth import horizon_axes
from torchkf.vlbi.solution import EOP_NAMES, EopSeries, Estimated, Solution

Table = tuple[Sequence[str], Iterator[Sequence[Any]]]

COMMON_FILES = ("summary.json", "eop.csv", "eop.png")
SMOOTHED_FILES = ("eop_forward.csv", "stations.csv", "troposphere.csv", "sources.csv", "residuals.csv")
LEAST_SQUARES_FILE = "eop_least_squares.csv"


def common_writers(summary: dict[str, Any], series: Mapping[str, EopSeries]) -> Writers:
    """`COMMON_FILES`. The table is of the first series; the figure shows them all."""
    writers: list[Callable[[Path], None]] = [
        partial(write_json, content=summary, overwrite=False),
        _csv(_eop(next(iter(series.values())))),
        partial(draw_eop, title=summary["session"], series=series),
    ]
    return dict(zip(COMMON_FILES, writers, strict=True))


def solution_writers(solution: Solution) -> Writers:
    """`COMMON_FILES`, `SMOOTHED_FILES` and, if there is such a solution, `LEAST_SQUARES_FILE`."""
    series = {"smoothed": solution.eop, "forward": solution.forward_eop}
    tables = (_eop(solution.forward_eop), *(make(solution) for make in (_stations, _troposphere, _sources, _residuals)))
    writers = dict(zip(SMOOTHED_FILES, map(_csv, tables), strict=True))
    if solution.least_squares is not None:
        series["least squares"] = solution.least_squares.eop
        writers[LEAST_SQUARES_FILE] = _csv(_eop(solution.least_squares.eop))
    return {**common_writers(solution.summary(), series), **writers}


def _csv(table: Table) -> Callable[[Path], None]:
    return partial(write_csv, header=table[0], rows=table[1], overwrite=False)


def _numbers(*columns: np.ndarray, decimals: int = 4) -> list[float]:
    return np.hstack(columns).round(decimals).tolist()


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


def _observing(solution: Solution) -> Iterator[tuple[tuple[int, int], list[Any]]]:
    """(epoch, station) wherever a station observed, with the row's first two cells."""
    for epoch, station in np.argwhere(np.isfinite(solution.zenith_hydrostatic)).tolist():
        yield (epoch, station), [round(float(solution.eop.mjd[epoch]), 8), solution.session.stations[station].name]


def _at(series: Estimated, index: Any) -> Estimated:
    return Estimated(series.value[index], series.sigma[index])


def _stations(solution: Solution) -> Table:
    header = ["mjd", "station", "x_m", "y_m", "z_m", *_with_sigmas("east_mm", "north_mm", "up_mm")]
    apriori = np.array([station.position for station in solution.session.stations])
    total = apriori + np.einsum("tsc,scx->tsx", solution.positions.value, horizon_axes(apriori)) / 1000
    rows = (
        [*cells, *_numbers(total[at], *_at(solution.positions, at), *_at(solution.clocks, at))]
        for at, cells in _observing(solution)
    )
    return header + _with_sigmas("clock_ps"), rows


def _troposphere(solution: Solution) -> Table:
    header = ["mjd", "station", "zenith_hydrostatic_mm", *_with_sigmas("zenith_wet_mm")]
    rows = (
        [
            *cells,
            *_numbers(solution.zenith_hydrostatic[at], *_at(solution.zenith_wet, at), *_at(solution.gradients, at)),
        ]
        for at, cells in _observing(solution)
    )
    return header + _with_sigmas("gradient_north_mm", "gradient_east_mm"), rows


def _sources(solution: Solution) -> Table:
    rows = ([name, *_numbers(*offset)] for name, offset in solution.source_offsets.items())
    return ["source", *_with_sigmas("east_mas", "north_mas")], rows


def _residuals(solution: Solution) -> Table:
    session, rows = solution.session, solution.session.observations
    stations, sources = (np.array([entry.name for entry in listed]) for listed in (session.stations, session.sources))
    columns = session.mjd.round(8), *stations[rows.stations.T], sources[rows.source], *np.round(solution.residuals, 2)
    header = ["mjd", "station_1", "station_2", "source", *_with_sigmas("residual_ps"), "used"]
    return header, zip(*(column.tolist() for column in (*columns, solution.used.astype(int))), strict=True)
