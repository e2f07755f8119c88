"""How much of the answer comes from the a priori: move C04 by 3 mas and 0.2 ms, or take away the catalogues."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import all_catalogues, session_file
from torchkf.vlbi import read_eop, read_session, solve_session


@dataclass
class Settings:
    data: str | None = None
    sessions: list[str] = field(default_factory=list)
    pole_shift_mas: float = 3.0
    ut1_shift_ms: float = 0.2


def main() -> None:
    options = settings(Settings, __file__)
    folder = data_folder(options.data) / "vlbi"
    catalogues, c04 = all_catalogues(folder), read_eop()
    rows = []
    for name in options.sessions:
        session = read_session(session_file(folder, name))
        solution = solve_session(session, apriori=catalogues, eop=c04)
        # An Intensive cannot measure the pole, so only its UT1 is moved.
        pole = 0 if solution.ut1_only else options.pole_shift_mas
        moved = replace(c04, values=c04.values + np.array([pole, -pole, options.ut1_shift_ms, 0, 0]))
        change = solve_session(session, apriori=catalogues, eop=moved).eop.total - solution.eop.total
        with warnings.catch_warnings(action="ignore"):
            bare = solve_session(session, eop=c04).eop
        rows.append(
            [name, float(np.abs(change / solution.eop.sigma)[:, :3].max()), *bare.offset.mean(axis=0)[:3].tolist()]
        )
    header = ["session", "largest change / sigma", "no catalogues: x (mas)", "y (mas)", "UT1 (ms)"]
    table = markdown_table(header, rows)
    (results_folder(__file__) / "table.md").write_text(table + "\n")
    print(table)


if __name__ == "__main__":
    main()
