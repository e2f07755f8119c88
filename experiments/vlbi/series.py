"""Sessions that follow each other, solved alone and as one series: the step and the sigmas where they meet."""

from dataclasses import dataclass, field
from itertools import pairwise

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import UNITS, all_catalogues, session_file
from torchkf.vlbi import read_eop, read_session, solve_series, solve_session


@dataclass
class Settings:
    data: str | None = None
    sessions: list[str] = field(default_factory=list)  # in order of time


def main() -> None:
    options = settings(Settings, __file__)
    folder = data_folder(options.data) / "vlbi"
    catalogues, c04 = all_catalogues(folder), read_eop()
    sessions, rows = [read_session(session_file(folder, name)) for name in options.sessions], []
    for way, solutions in (
        ("alone", [solve_session(session, apriori=catalogues, eop=c04) for session in sessions]),
        ("as a series", solve_series(sessions, apriori=catalogues, eop=c04)),
    ):
        for before, after in pairwise(solutions):
            parts = after.eop.offset[0] - before.eop.offset[-1], after.eop.sigma[0], after.session_eop.offset
            rows.append(
                [way, after.session.name, *("{:.2f}, {:.2f}, {:.1f}".format(*UNITS * part[:3]) for part in parts)]
            )
    table = markdown_table(["solved", "session", "step at its start", "sigma at its start", "its line - C04"], rows)
    (results_folder(__file__) / "table.md").write_text(table + "\n", encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
