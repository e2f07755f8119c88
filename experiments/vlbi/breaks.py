"""Clock breaks found and false alarms raised in simulated days, and whether the Earth orientation's sigmas hold."""

from dataclasses import dataclass

import numpy as np

from experiments.common import markdown_table, results_folder, settings
from torchkf.vlbi import RealTimeFilter, read_eop, simulate_session, solve_session


@dataclass
class Settings:
    days: int = 20
    breaks_per_day: int = 6
    smallest_ns: float = 0.3  # every other break is of just this size; the rest range up to the largest
    largest_ns: float = 1000.0
    outlier_fraction: float = 0.01
    tolerance_minutes: float = 10.0
    seed: int = 0


def draw_breaks(options: Settings, stations: int, generator: np.random.Generator) -> list[tuple[int, float, float]]:
    """(station, hour, ns), at any station and at least a quarter of an hour from the session's ends."""
    count = options.breaks_per_day
    sizes = options.smallest_ns * (options.largest_ns / options.smallest_ns) ** (
        generator.random(count) * (np.arange(count) % 2)
    )
    columns = (
        generator.integers(stations, size=count),
        generator.uniform(0.25, 23.75, count),
        sizes * generator.choice([-1, 1], count),
    )
    return list(zip(*(column.tolist() for column in columns), strict=True))


def match(truth: list[tuple[str, float, float]], reported: list[dict], tolerance_days: float) -> tuple[list[bool], int]:
    """Whether each true (station, MJD, ns) has a report of its own of the right sign, and the reports left over."""
    left, found = list(reported), []
    for station, mjd, size in truth:
        near = [
            event
            for event in left
            if event["station"] == station
            and event["after_mjd"] - tolerance_days <= mjd <= event["mjd"] + tolerance_days
            and event["size_ns"] * size > 0
        ]
        found.append(bool(near))
        if near:
            left.remove(near[0])
    return found, len(left)


def main() -> None:
    options, c04 = settings(Settings, __file__), read_eop()
    generator = np.random.default_rng(options.seed)
    found: dict[str, list[bool]] = {"smoothed": [], "real time": []}
    false_alarms, errors = dict.fromkeys(found, 0), []
    for day in range(options.days):
        stations = 5 + day % 4
        breaks = draw_breaks(options, stations, generator)
        simulation = simulate_session(
            stations=stations,
            eop=c04,
            clock_breaks=breaks,
            outlier_fraction=options.outlier_fraction,
            seed=options.seed + day,
        )
        solution, live = (
            solve_session(simulation.session, eop=c04, position_sigma=1),
            RealTimeFilter(eop=c04, position_sigma=1),
        )
        live.update(simulation.session)
        truth = [
            (simulation.session.stations[s].name, simulation.eop.mjd[0] + hour / 24, size) for s, hour, size in breaks
        ]
        for mode, summary in (("smoothed", solution.summary()), ("real time", live.summary())):
            hits, extra = match(truth, summary["clock_breaks"], options.tolerance_minutes / 1440)
            found[mode] += hits
            false_alarms[mode] += extra
        errors.append(((solution.eop.total - simulation.eop.total) / solution.eop.sigma) ** 2)
    smallest = np.tile(np.arange(options.breaks_per_day) % 2 == 0, options.days)
    rows = [
        [
            mode,
            f"{sum(hits)} of {len(hits)}",
            f"{np.array(hits)[smallest].sum()} of {smallest.sum()}",
            false_alarms[mode] / options.days,
        ]
        for mode, hits in found.items()
    ]
    text = markdown_table(["filter", "breaks found", f"of just {options.smallest_ns} ns", "false alarms a day"], rows)
    ratios = np.sqrt(np.vstack(errors).mean(axis=0)).round(2)
    text += f"\n\nrms of the smoothed error over its sigma in x, y, UT1, dX, dY: {ratios}"
    (results_folder(__file__) / "table.md").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
