"""From the correlator's output: S/X sessions against the analyst's version, and VGOS against C04."""

import warnings
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

import numpy as np

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import UNITS, agreement, all_catalogues, session_file, wrappers
from torchkf.vlbi import RealTimeFilter, Session, Solution, read_eop, read_session, solve_session
from torchkf.vlbi.estimation.tracking import ScanTracker
from torchkf.vlbi.model.reduction import reduce_observed


@dataclass
class Settings:
    data: str | None = None
    sx: list[str] = field(default_factory=list)
    vgos: list[str] = field(default_factory=list)


def means(solution: Solution) -> np.ndarray:
    return UNITS * solution.eop.offset[:, :3].mean(axis=0)


def causally_resolved(session: Session, ut1_only: bool, **apriori: Any) -> Session:
    """The delays with the ambiguities that the real-time filter gave them on arrival."""
    counts, take = [], ScanTracker.take
    with patch.object(ScanTracker, "take", lambda *arguments: counts.append(take(*arguments))):
        RealTimeFilter(**apriori, ut1_only=ut1_only).update(session)
    data = reduce_observed(session, *apriori.values())
    assert data.ambiguities
    return data.with_ambiguities(np.concatenate(counts) - data.ambiguities.count).session


def main() -> None:
    options = settings(Settings, __file__)
    warnings.simplefilter("ignore", UserWarning)
    folder = data_folder(options.data)
    apriori: dict[str, Any] = {"apriori": all_catalogues(folder / "vlbi"), "eop": read_eop()}
    sx, vgos = [], []
    for name in options.sx:
        with wrappers(session_file(folder / "vlbi_raw", name)) as versions:
            raw, edited, kept = (
                read_session(versions[0]),
                read_session(versions[-1]),
                read_session(versions[-1], analyst_flags=True),
            )
            third = read_session(next(version for version in versions if "_V003" in version.name))
        first, logged, last = (solve_session(session, **apriori) for session in (raw, third, edited))
        shares = agreement(first.resolved, kept), agreement(causally_resolved(raw, first.ut1_only, **apriori), kept)
        sx.append([name, kept.observations.usable.sum(), *("{:.1f}, {:.1f}".format(*100 * share) for share in shares)])
        sx[-1] += ["{:.3f}, {:.3f}, {:.1f}".format(*means(one) - means(last)) for one in (first, logged)]
        sx[-1] += [" ".join(one.bad_stations) or "none" for one in (first, last)]
    for name in options.vgos:
        with wrappers(session_file(folder / "vlbi_raw", name)) as versions:
            sessions = {version.name.split("_")[1]: read_session(version) for version in (versions[0], versions[-1])}
        for version, session in sessions.items():
            solution = solve_session(session, **apriori)
            live = RealTimeFilter(**apriori, ut1_only=solution.ut1_only)
            live.update(session)
            sigma = UNITS * solution.eop.sigma[:, :3].mean(axis=0)
            vgos.append([name, version, f"{solution.used.sum()} / {solution.observations_total}", solution.wrms_ps])
            vgos[-1] += [f"{value:.2f} ± {error:.2f}" for value, error in zip(means(solution), sigma, strict=True)]
            vgos[-1] += [f"{solution.rounds}{'' if solution.converged else ', unsettled'}", len(solution.clock_breaks)]
            vgos[-1] += [len(live.summary()["clock_breaks"])]
            vgos[-1] += [
                ", ".join("{station} {start_mjd:.3f} to {end_mjd:.3f}".format(**one) for one in solution.bad_stretches)
            ]
    header = ["session", "kept", "right in X, S (%)", "in real time", "version 1", "version 3", "displaced: 1", "4"]
    columns = [
        "session",
        "version",
        "delays",
        "WRMS (ps)",
        "x",
        "y",
        "UT1",
        "rounds",
        "breaks",
        "real time",
        "stretches",
    ]
    text = f"{markdown_table(header, sx)}\n\n{markdown_table(columns, vgos)}"
    (results_folder(__file__) / "tables.md").write_text(text + "\n", encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
