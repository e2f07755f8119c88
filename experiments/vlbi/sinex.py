"""Our SINEX files of observed sessions, as midgard reads them and as their normal equations solve."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import all_catalogues, session_file
from torchkf.vlbi import Solution, read_eop, read_session, solve_session
from torchkf.vlbi.io.provenance import Provenance
from torchkf.vlbi.io.sinex import write_sinex
from torchkf.vlbi.model.earth import horizon_axes

_BLOCKS = (
    *("file_reference", "file_comment", "nutation_data", "precession_data", "source_id", "site_id"),
    *("site_eccentricity", "solution_epochs", "solution_statistics", "solution_apriori", "solution_estimate"),
    *("solution_matrix_apriori", "solution_matrix_estimate"),
    *("solution_normal_equation_vector", "solution_normal_equation_matrix"),
)


@dataclass
class Settings:
    data: str | None = None
    sessions: list[str] = field(default_factory=list)


def read_with_midgard(path: Path) -> dict[str, Any]:
    """Every block that we write."""
    from midgard.parsers._parser_sinex import SinexParser

    class Reader(SinexParser):
        def setup_parser(self) -> list[Any]:
            return [getattr(self, block) for block in _BLOCKS]

    return dict(Reader(path).parse().data)


def disagreements(blocks: dict[str, Any], solution: Solution) -> dict[str, float]:
    """The largest differences from the solution of the file's normal equations, in sigmas; and N's leak of a shift."""
    N, prior, cov = (
        blocks[f"SOLUTION/{name}"]["matrix"] for name in ("NORMAL_EQUATION_MATRIX", "MATRIX_APRIORI", "MATRIX_ESTIMATE")
    )
    inverse = np.linalg.inv(N + np.linalg.inv(prior))
    solved = blocks["SOLUTION/APRIORI"]["apriori"] + inverse @ blocks["SOLUTION/NORMAL_EQUATION_VECTOR"]["value"]
    estimate, sigma = (blocks["SOLUTION/ESTIMATE"][column] for column in ("estimate", "estimate_std"))
    # The smoother comes to the same by another way: its line through Earth orientation, and its positions.
    eop, series = solution.session_eop, solution.eop
    rate, value = np.polyfit(series.mjd - eop.mjd, series.offset, 1)
    line = (eop.apriori + np.concatenate([value, rate[:3]])) * [1, 1, 1, 1, 1, 1, 1, -1]
    monuments = [
        site.station.position - site.eccentricity + offset @ horizon_axes(site.station.position) / 1000
        for site, offset in zip(solution.sites, solution.positions.value[0], strict=True)
    ]
    # An Intensive's rates are not estimated: the file's prior is on the line, and the smoother's on its start.
    estimated = np.delete(np.arange(len(sigma)), [5, 6, 7] if solution.ut1_only else [])
    shifts = np.vstack([np.zeros((8, 3)), np.tile(np.eye(3), (len(monuments), 1))])
    return {
        "estimates": np.abs((solved - estimate) / sigma).max(),
        "covariance": np.abs((inverse - cov) / np.outer(sigma, sigma)).max(),
        "smoother": np.abs((solved - np.concatenate([line, *monuments])) / sigma)[estimated].max(),
        "shift": np.abs(N @ shifts)[8:].max() / np.abs(N[8:, 8:]).max(),
    }


def main() -> None:
    options = settings(Settings, __file__)
    warnings.simplefilter("ignore", UserWarning)
    folder = data_folder(options.data)
    catalogues, c04, rows = all_catalogues(folder / "vlbi"), read_eop(), []
    for name in options.sessions:
        session = read_session(session_file(folder, name))
        solution = solve_session(session, apriori=catalogues, eop=c04)
        with TemporaryDirectory() as scratch:
            write_sinex(path := Path(scratch, "session.snx"), solution, Provenance(catalogues, c04))
            found = disagreements(read_with_midgard(path), solution)
        rows.append([name, 8 + 3 * len(solution.sites), *(f"{value:.0e}" for value in found.values())])
    table = markdown_table(["session", "parameters", *found], rows)
    (results_folder(__file__) / "table.md").write_text(table + "\n", encoding="utf-8")
    print(table)


if __name__ == "__main__":
    main()
