"""The plot of the light curves."""

import math
from pathlib import Path
from typing import Any

from torchkf.imaging.curves.light_curve import LightCurve
from torchkf.imaging.pipeline.film import Film
from torchkf.imaging.recording import format_time
from torchkf.imaging.synthesis.field import View

_PANELS, _COLUMNS = 12, 3


def write_light_curves(path: Path, film: Film) -> None:
    """Up to twelve sources: those with outbursts, then the variable ones, then the brightest."""
    from matplotlib.figure import Figure

    by_number: dict[int, list[LightCurve]] = {}
    for curve in film.light_curves:
        by_number.setdefault(curve.number, []).append(curve)
    flaring = {number for number, row in zip(film.source_numbers, film.sources, strict=True) if row.significance > 0}

    def interest(number: int) -> tuple[bool, bool, float]:
        measures = [curve.variability for curve in by_number[number]]
        return number in flaring, any(each.variable for each in measures), max(each.mean for each in measures)

    shown = sorted(by_number, key=interest, reverse=True)[:_PANELS]
    columns = min(max(len(shown), 1), _COLUMNS)
    rows = max(math.ceil(len(shown) / columns), 1)
    width, height = 4.2 * columns + 1.2, 2.2 * rows + 1.2
    figure = Figure(figsize=(width, height), dpi=100)
    figure.subplots_adjust(1 / width, 0.7 / height, 1 - 0.2 / width, 1 - 0.8 / height, 0.25, 0.42)
    for place, number in enumerate(shown):
        axes, verdicts = figure.add_subplot(rows, columns, place + 1), interest(number)
        for curve in by_number[number]:
            _draw(axes, film, curve)
        verdict = "outburst" if verdicts[0] else "variable" if verdicts[1] else "steady"
        name = curve.name[:24].encode("ascii", "replace").decode()
        title = f"{number} {name}".strip() + f": {verdict}; systematic {curve.systematic:.2g}"
        axes.set_title(title, size=9, y=1.0, parse_math=False, usetex=False)
        axes.tick_params(labelsize=8)
    if shown:
        handles, labels = axes.get_legend_handles_labels()
        figure.legend(handles[:3], labels[:3], loc="upper center", ncols=3, frameon=False, fontsize=9)
    else:
        figure.text(0.5, 0.5, "no source was found", ha="center")
    start = f"{format_time(float(film.times[0]))[:-4].replace('T', ' ')} UTC" if film.dated else "the first step"
    figure.supxlabel(f"seconds since {start}", size=10)
    figure.supylabel("flux (Jy)" if isinstance(film.canvas, View) else "apparent power", size=10)
    figure.savefig(path)


def _draw(axes: Any, film: Film, curve: LightCurve) -> None:
    seconds, (flux, sigma) = film.times[curve.steps] - film.times[0], curve.smoothed
    gaps = seconds.diff()
    # The lines stop where the data do.
    edges = [0, *((gaps > 5 * gaps.median()).nonzero()[:, 0] + 1).tolist(), len(seconds)]
    for part in map(slice, edges, edges[1:]):
        low, high = flux[part] - 1.96 * sigma[part], flux[part] + 1.96 * sigma[part]
        axes.plot(seconds[part], curve.measured.flux[part], ".", color="0.55", markersize=3, label="each step")
        axes.plot(seconds[part], curve.filtered.flux[part], color="tab:orange", linewidth=0.7, label="filtered")
        axes.plot(seconds[part], flux[part], color="tab:blue", linewidth=1.3, label="smoothed, with 95 % interval")
        axes.fill_between(seconds[part], low, high, color="tab:blue", alpha=0.25, linewidth=0)
