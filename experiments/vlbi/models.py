"""What each of the smaller models does to the delays of real sessions, and all of them together to the solutions."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import UNITS, all_catalogues, edited_model, session_file
from torchkf.vlbi import Session, read_eop, read_session, solve_session
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.orientation import EopTable
from torchkf.vlbi.model.reduction import reduce_observed


@dataclass
class Settings:
    data: str | None = None
    sessions: list[str] = field(default_factory=list)
    scale_sessions: list[str] = field(default_factory=list)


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


def scale_evidence(session: Session, catalogues: Catalogues, c04: EopTable) -> np.ndarray:
    """The score and the information (2, K) of a factor on each model's delays, about 1, under the filter's noise."""
    model = edited_model(reduce_observed(session, catalogues, c04))
    full, *others = (
        reduce_observed(model.data.session, replace(catalogues, **change), c04).residual
        for change in ({}, *omissions(catalogues).values())
    )
    run = model.run(model.prior(model.mean, model.sigma))
    effects = run.whiten(model.tensor(np.column_stack(others) - full[:, None])).numpy()
    return np.array([run.innovations.numpy() @ effects, np.square(effects).sum(axis=0)])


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
    sessions = (read_session(session_file(folder, name)) for name in options.scale_sessions)
    score, information = np.sum([scale_evidence(session, catalogues, c04) for session in sessions], axis=0)
    factors = [
        f"{1 + slope / weight:.1f} ± {weight**-0.5:.1f}" for slope, weight in zip(score, information, strict=True)
    ]
    table += "\n\n" + markdown_table(["model", "factor that fits best"], zip(changes, factors, strict=True))
    (results_folder(__file__) / "table.md").write_text(table + "\n", encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
