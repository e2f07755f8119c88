"""What each of the smaller models does to the delays of real sessions, and all of them together to the solutions."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import UNITS, all_catalogues, session_file
from torchkf.vlbi import read_eop, read_session, solve_session
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.reduction import reduce_observed


@dataclass
class Settings:
    data: str | None = None
    sessions: list[str] = field(default_factory=list)


def omissions(catalogues: Catalogues) -> dict[str, dict[str, Any]]:
    """For each model, the change of the catalogues that leaves it out."""
    rigid = {name: replace(one, vertical=0, offset=0, optical=0) for name, one in catalogues.antennas.items()}
    return {
        "gravitational deformation": {"sags": {}},
        "thermal deformation": {"antennas": rigid},
        "VMF3 for Niell's mapping": {"vmf3": None},
        "galactic aberration": {"source_epoch": None},
        "atmospheric tides": {"atmospheric_tides": None},
        "ocean pole tide": {"ocean_pole_tide": None},
    }


def main() -> None:
    options = settings(Settings, __file__)
    warnings.simplefilter("ignore", UserWarning)
    folder = data_folder(options.data)
    catalogues, c04 = all_catalogues(folder / "vlbi"), read_eop()
    changes = omissions(catalogues)
    bare = replace(catalogues, gpt3=None, **{key: value for one in changes.values() for key, value in one.items()})
    columns = []
    for name in options.sessions:
        session = read_session(session_file(folder, name))
        full = reduce_observed(session, catalogues, c04).residual
        others = (reduce_observed(session, replace(catalogues, **change), c04) for change in changes.values())
        column = [f"{np.sqrt(np.mean((full - other.residual) ** 2)):.1f}" for other in others]
        new, old = (solve_session(session, apriori=tables, eop=c04) for tables in (catalogues, bare))
        shift = UNITS * (new.eop.offset.mean(axis=0) - old.eop.offset.mean(axis=0))[:3] * [1000, 1000, 1]
        columns.append([*column, *(f"{value:.1f}" for value in (*shift, new.wrms_ps - old.wrms_ps))])
    labels = [*changes, "all: x (µas)", "all: y (µas)", "all: UT1 (µs)", "all: WRMS (ps)"]
    table = markdown_table(["model", *options.sessions], zip(labels, *columns, strict=True))
    (results_folder(__file__) / "table.md").write_text(table + "\n", encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
