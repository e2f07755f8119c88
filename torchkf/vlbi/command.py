"""From session files to a folder of results: what ``torchkf vlbi`` does."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from warnings import warn

import torch

from torchkf._support.errors import InputError
from torchkf._support.folders import Writers, check_folder, write_folder
from torchkf._support.outputs import check_output
from torchkf.vlbi.estimation.priors import is_ut1_only
from torchkf.vlbi.inputs import PathLike, as_catalogues, as_eop, check_position_sigma
from torchkf.vlbi.io import results
from torchkf.vlbi.io.provenance import Provenance
from torchkf.vlbi.io.sessions import read_session
from torchkf.vlbi.realtime import RealTimeFilter
from torchkf.vlbi.session import Session, why_unusable
from torchkf.vlbi.solve import solve_series


def analyse_session(
    session: PathLike | Sequence[PathLike],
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
    state: PathLike | None = None,
    resume: bool = False,
) -> dict[str, Any]:
    """Read one session or several, solve them as one series, and write the results into the folder ``output``.

    The options are those of `read_session` and `solve_session`. With ``realtime``, `RealTimeFilter` runs instead.

    Args:
        state: With ``realtime``, a file in which the filter is saved after each session.
        resume: Go on from ``state`` if it exists, with the scans that are newer than its last.

    Returns:
        The content of ``summary.json``.

    Raises:
        InputError: An input cannot be read, or an output exists and ``overwrite`` is false. Nothing is then written.
        NumericalError: No model fits the delays.
    """
    paths = [session] if isinstance(session, str | os.PathLike) else list(session)
    if realtime and (sources or velocities or least_squares):
        raise InputError("realtime cannot be combined with sources, velocities or least_squares")
    if (state is not None and not realtime) or (resume and state is None) or not paths:
        raise InputError("state needs realtime, and resume needs state" if paths else "no session was given")
    check_position_sigma(position_sigma)
    folder = Path(output)
    check_folder(folder, results.COMMON_FILES, overwrite=overwrite or resume)
    sessions = [read_session(path, analyst_flags=analyst_flags) for path in paths]
    sessions.sort(key=lambda one: one.mjd.min())
    provenance = Provenance(as_catalogues(apriori), as_eop(eop))
    shared: dict[str, Any] = {"apriori": provenance.catalogues, "eop": provenance.table, "device": device}
    writers: Writers
    if realtime:
        short = all(is_ut1_only(one.select(one.observations.usable)) for one in sessions)
        live = RealTimeFilter(**shared, position_sigma=position_sigma, ut1_only=short)
        if state is not None and resume and Path(state).exists():
            live.load(state)
            overwrite = overwrite or _is_own(folder, live)
        elif state is not None:
            check_output(state, overwrite=overwrite)
        check_folder(folder, results.COMMON_FILES, overwrite=overwrite)
        _follow(live, sessions, state, quiet)
        summary = live.summary()
        writers = results.common_writers(summary, {"real time": live.series})
    else:
        check_folder(folder, results.expected_files(sessions, least_squares=least_squares), overwrite=overwrite)
        extras: dict[str, Any] = {"sources": sources, "velocities": velocities, "least_squares": least_squares}
        solutions = solve_series(sessions, **shared, **extras, position_sigma=position_sigma, quiet=quiet)
        summary, writers = results.solution_writers(solutions, provenance)
    write_folder(folder, writers, overwrite=overwrite)
    if stale := results.stale_files(folder, writers):
        warn(f"{folder}: not from this run, and left in place: {', '.join(stale)}", stacklevel=2)
    return summary


def _follow(live: RealTimeFilter, sessions: Sequence[Session], state: PathLike | None, quiet: bool) -> None:
    """Give the filter each session's scans, but none that a resumed one has had."""
    resumed = live.series.mjd.max(initial=0)
    for session in sessions:
        last = live.series.mjd.max(initial=0)
        new = session.mjd > last
        # A file that has grown since the filter was saved goes on where it stopped.
        if last and not (last == resumed and session.name == live.summary()["sessions"][-1]):
            if new.any():
                live.next_session()
            if not new.all() and not (last == resumed and session.name in live.summary()["sessions"]):
                warn(
                    f"{session.name}: {(~new).sum():,} delays are not after the last scan taken, and left out",
                    stacklevel=3,
                )
        if live.update(session.select(new), quiet=quiet).mjd.size and state is not None:
            live.save(state, overwrite=True)
    if not live.series.mjd.size:
        raise InputError(f"{sessions[0].name}: no scan is usable and above the horizon{why_unusable(sessions[0])}")


def _is_own(folder: Path, live: RealTimeFilter) -> bool:
    """Whether the folder's results were written by this filter before it was saved."""
    with suppress(OSError, ValueError, AttributeError):
        return json.loads((folder / "summary.json").read_bytes()).get("run") == live.summary()["run"]
    return False
