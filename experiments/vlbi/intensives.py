"""UT1 from Intensive sessions of an hour or two, against C04."""

from dataclasses import dataclass, field

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import all_catalogues, session_file
from torchkf.vlbi import read_eop, read_session, solve_session


@dataclass
class Settings:
    data: str | None = None
    sessions: list[str] = field(default_factory=list)


def main() -> None:
    options = settings(Settings, __file__)
    folder = data_folder(options.data) / "vlbi"
    catalogues, c04 = all_catalogues(folder), read_eop()
    rows = []
    for name in options.sessions:
        solution = solve_session(read_session(session_file(folder, name)), apriori=catalogues, eop=c04)
        offset, sigma = (1000 * part[:, 2].mean() for part in (solution.eop.offset, solution.eop.sigma))
        delays = f"{solution.used.sum()} / {solution.observations_total}"
        rows.append([name, len(solution.session.stations), delays, solution.wrms_ps, f"{offset:.0f} ± {sigma:.0f}"])
    table = markdown_table(["session", "stations", "delays", "WRMS (ps)", "UT1 - C04 (µs)"], rows)
    (results_folder(__file__) / "table.md").write_text(table + "\n", encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
