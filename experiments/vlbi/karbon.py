"""Figure 1 and Table 1 of Karbon et al. (2014) on 24-hour sessions: filter, least squares, C04 and Calc/Solve."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from experiments.common import data_folder, markdown_table, results_folder, settings
from experiments.vlbi.common import UNITS, all_catalogues, session_file
from torchkf.vlbi import EopSeries, RealTimeFilter, Solution, read_eop, read_session, solve_session
from torchkf.vlbi.io.figure import draw_eop
from torchkf.vlbi.io.lines import read_lines
from torchkf.vlbi.model.epochs import tai_minus_utc
from torchkf.vlbi.model.orientation import EopTable


@dataclass
class Settings:
    data: str | None = None
    sessions: list[str] = field(default_factory=list)  # in Table 1
    others: list[str] = field(default_factory=list)  # only in the table of fits
    reference: str = "eop-nju2021a/nju2021a.eob.gz"
    analyst_flags: bool = False


def calc_solve(path: Path, solution: Solution, c04: EopTable) -> tuple[EopSeries, float] | None:
    """A session's offsets and rates from a Calc/Solve EOB file, as a series at our epochs; and its WRMS."""
    for line in read_lines(path):
        if f"${solution.session.name}" in line.text:
            tai, _, *words = line.text.split()
            values, leap = np.array(words[:25], dtype=float), tai_minus_utc(np.array(float(tai)))
            epoch = float(tai) - leap / 86400
            before, apriori, after = c04.at(epoch + np.array([-0.5, 0, 0.5]))[:, :3]
            offset = 1000 * (values[:3] + np.array([0, 0, leap])) - apriori
            rate = values[5:8] * [1000, 1000, 1] - (after - before)
            series = np.pad(offset + np.outer(solution.eop.mjd - epoch, rate), ((0, 0), (0, 2)))
            return EopSeries(solution.eop.mjd, solution.eop.apriori, series, 0 * series), values[24]
    return None


def differences(series: dict[str, EopSeries]) -> dict[str, np.ndarray]:
    """Mean squares (3,) between the solutions. The a priori is C04."""
    offsets = {name: UNITS * one.offset[:, :3] for name, one in series.items()}
    offsets["C04"] = 0 * offsets["filter"]
    pairs = [("filter", other) for other in ("C04", "least squares", "Calc/Solve")]
    pairs += [("least squares", "C04"), ("least squares", "Calc/Solve"), ("Calc/Solve", "C04")]
    squares = {f"{a} - {b}": np.mean((offsets[a] - offsets[b]) ** 2, axis=0) for a, b in pairs}
    late = len(offsets["filter"]) // 2
    return squares | {
        "filter - C04, each session's mean": offsets["filter"].mean(axis=0) ** 2,
        "real time - filter, last half": np.mean((offsets["real time"] - offsets["filter"])[late:] ** 2, axis=0),
    }


def fit_row(solution: Solution, reference_wrms: object) -> list[object]:
    assert solution.least_squares is not None
    offset, sigma = (UNITS * part[:, :3].mean(axis=0) for part in (solution.eop.offset, solution.eop.sigma))
    return [
        solution.session.name,
        len(solution.session.stations),
        f"{solution.used.sum()} / {solution.observations_total}",
        *(solution.wrms_ps, solution.least_squares.wrms_ps, reference_wrms, solution.mean_nis),
        *(
            f"{value:.{digits}f} ± {error:.{digits}f}"
            for value, error, digits in zip(offset, sigma, (2, 2, 0), strict=True)
        ),
        len(solution.clock_breaks),
    ]


def main() -> None:
    options, output = settings(Settings, __file__), results_folder(__file__)
    torch.set_num_threads(1)
    folder = data_folder(options.data) / "vlbi"
    catalogues, c04 = all_catalogues(folder), read_eop()
    fits, squares, findings = [], [], []
    for name in options.sessions + options.others:
        session = read_session(session_file(folder, name), analyst_flags=options.analyst_flags)
        solution = solve_session(session, apriori=catalogues, eop=c04, least_squares=True)
        reference = calc_solve(folder / options.reference, solution, c04)
        assert solution.least_squares is not None
        fits.append(fit_row(solution, reference[1] if reference else "-"))
        breaks = ", ".join(f"{b.station} {b.mjd:.3f} {b.size_ns:+.2f} ns" for b in solution.clock_breaks)
        findings.append([name, breaks, ", ".join(solution.bad_sources), ", ".join(solution.bad_stations)])
        series = {"filter": solution.eop, "real time": RealTimeFilter(apriori=catalogues, eop=c04).update(session)}
        series |= {"least squares": solution.least_squares.eop} | ({"Calc/Solve": reference[0]} if reference else {})
        draw_eop(output / f"{name}.png", name, series)
        if name in options.sessions:
            squares.append(differences(series))
    eop = ["x (mas)", "y (mas)", "UT1 (µs)"]
    header = ["session", "stations", "delays", "WRMS (ps)", "least squares", "Calc/Solve", "NIS"]
    header += [*eop, "breaks"]
    rms = [[pair, *np.sqrt(np.mean([one[pair] for one in squares], axis=0)).tolist()] for pair in squares[0]]
    tables: list[tuple[list[str], list]] = [
        (header, fits),
        (["rms of", *eop], rms),
        (["session", "breaks", "bad sources", "bad stations"], findings),
    ]
    text = "\n\n".join(markdown_table(*table) for table in tables)
    (output / "tables.md").write_text(text + "\n", encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
