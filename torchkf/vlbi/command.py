"""From a session file to a folder of results: what ``torchkf vlbi`` does."""

from pathlib import Path
from typing import Any
from warnings import warn

import torch

from torchkf._support.errors import InputError
from torchkf._support.folders import check_folder, write_folder
from torchkf.vlbi.estimation.priors import is_ut1_only
from torchkf.vlbi.inputs import PathLike
from torchkf.vlbi.io import results
from torchkf.vlbi.io.sessions import read_session
from torchkf.vlbi.realtime import RealTimeFilter
from torchkf.vlbi.solve import solve_session


def analyse_session(
    session: PathLike,
    output: PathLike,
    *,
    apriori: PathLike | None = None,
    eop: PathLike | None = None,
    sources: bool = False,
    velocities: bool = False,
    least_squares: bool = False,
    realtime: bool = False,
    analyst_flags: bool = False,
    position_sigma: float | None = None,
    device: str | torch.device = "cpu",
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Any]:
    """Read a session, solve it, write the results into the folder ``output``, and return the summary.

    The options are those of `read_session` and `solve_session`. With ``realtime``, `RealTimeFilter` runs instead.
    """
    if realtime and (sources or velocities or least_squares):
        raise InputError("realtime cannot be combined with sources, velocities or least_squares")
    extra = () if realtime else results.SMOOTHED_FILES + (results.LEAST_SQUARES_FILE,) * least_squares
    folder = Path(output)
    check_folder(folder, results.COMMON_FILES + extra, overwrite=overwrite)
    observed = read_session(session, analyst_flags=analyst_flags)
    shared: dict[str, Any] = {"apriori": apriori, "eop": eop, "position_sigma": position_sigma, "device": device}
    if realtime:
        tracker = RealTimeFilter(**shared, ut1_only=is_ut1_only(observed.select(observed.observations.usable)))
        series = tracker.update(observed, quiet=quiet)
        if not series.mjd.size:
            raise InputError(f"{session}: no scan is usable and above the horizon")
        summary = tracker.summary()
        writers = results.common_writers(summary, {"real time": series})
    else:
        solution = solve_session(
            observed, **shared, sources=sources, velocities=velocities, least_squares=least_squares, quiet=quiet
        )
        summary, writers = solution.summary(), results.solution_writers(solution)
    write_folder(folder, writers, overwrite=overwrite)
    unwritten = (name for name in (*results.SMOOTHED_FILES, results.LEAST_SQUARES_FILE) if name not in writers)
    if stale := [name for name in unwritten if (folder / name).exists()]:
        warn(f"{folder}: not from this run, and left in place: {', '.join(stale)}", stacklevel=2)
    return summary
