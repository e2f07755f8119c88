"""Our a-priori delays against those of NASA's Calc, which a vgosDB stores."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import all_catalogues, session_file
from torchkf.vlbi import Session, read_session
from torchkf.vlbi.io.wrapper import Database
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.delay import model_delays, session_epochs
from torchkf.vlbi.model.earth import MAS
from torchkf.vlbi.model.epochs import tai_minus_utc
from torchkf.vlbi.model.solid_tide import pole_tide, secular_pole


@dataclass
class Settings:
    data: str | None = None
    sessions: list[str] = field(default_factory=list)


class Differences(NamedTuple):
    """Root mean squares in ps."""

    delay: float
    with_calc_mean_pole: float
    ocean_loading: float | None


def calc_differences(path: Path, catalogues: Catalogues) -> Differences:
    """Calc's delay is vacuum and axis offset with the solid and pole tides, from the database's own a priori."""
    session = read_session(path)
    database = Database(path, ["DelayTheoretical", "ERPApriori", "TimeUTC", "Cal-OceanLoad"])
    calc = database.require("observation", "DelayTheoretical").numbers("DelayTheoretical")
    eop, (epochs, _) = _stored_eop(database, session), session_epochs(session)
    ours = model_delays(session, eop)

    # Calc takes the pole tide about the mean pole of 2010, which the Conventions replaced in 2018.
    mean_pole = np.array([23.513, 358.891]) + np.outer((epochs.mjd - 51544.5) / 365.25, [7.6141, -0.6287])
    positions = np.array([station.position for station in session.stations])
    older = model_delays(session, eop, motion=pole_tide(positions, secular_pole(epochs) - mean_pole))

    with warnings.catch_warnings(action="ignore"):
        stored = database.optional("observation", "Cal-OceanLoad")
    loading = None
    if stored is not None:
        loaded = model_delays(session, eop, catalogues=Catalogues(ocean_loading=catalogues.ocean_loading))
        loading = _rms(loaded.vacuum - ours.vacuum - stored.numbers("Cal-OceanLoad", shape=(2,))[:, 0])
    return Differences(
        _rms(ours.vacuum + ours.axis_offset - calc), _rms(older.vacuum + older.axis_offset - calc), loading
    )


def _stored_eop(database: Database, session: Session) -> np.ndarray:
    days, seconds = database.require("scan", "TimeUTC").epochs()
    seconds, scans = np.unique(seconds + 86400 * (days - session.day), return_index=True)
    stored = database.require("scan", "ERPApriori")
    ut1_utc = stored.numbers("UT1")[scans] + tai_minus_utc(session.day + seconds / 86400)
    return np.column_stack(
        [stored.numbers("PolarMotion", shape=(2,))[scans] / MAS, 1000 * ut1_utc, 0 * seconds, 0 * seconds]
    )


def _rms(seconds: np.ndarray) -> float:
    return float(1e12 * np.sqrt(np.mean(seconds**2)))


def main() -> None:
    options = settings(Settings, __file__)
    folder = data_folder(options.data) / "vlbi"
    catalogues = all_catalogues(folder)
    rows = [(name, *calc_differences(session_file(folder, name), catalogues)) for name in options.sessions]
    table = markdown_table(["database", "delay (ps)", "with Calc's mean pole (ps)", "ocean loading (ps)"], rows)
    (results_folder(__file__) / "table.md").write_text(table + "\n")
    print(table)


if __name__ == "__main__":
    main()
