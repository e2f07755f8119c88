"""Earth orientation against time, as in Figure 1 of Karbon et al. (2014)."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchkf.vlbi.io.lines import calendar_date
from torchkf.vlbi.solution import EopSeries

_PANELS = (("x pole (mas)", 1), ("y pole (mas)", 1), ("UT1 (\N{MICRO SIGN}s)", 1000))
_GAP_DAYS = 0.125  # no line is drawn across a longer pause
_STYLES = (
    {"color": "C0", "linewidth": 1.8, "zorder": 3},
    {"color": "C1", "linewidth": 0.8},
    {"color": "black", "linestyle": ":"},
    {"color": "C2", "linestyle": "--"},
)


def draw_eop(path: Path, title: str, series: Mapping[str, EopSeries]) -> None:
    """Offsets from the a priori of up to four series. The first gets its one-sigma band."""
    figure = Figure(figsize=(7, 6), layout="constrained")
    panels = figure.subplots(3, sharex=True)
    day = int(next(iter(series.values())).mjd[0])
    for parameter, axes in enumerate(panels):
        _panel(axes, parameter, series, day)
    panels[-1].set_xlabel(f"hours from {calendar_date(day)} 00:00 UTC")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    printable = "".join(character for character in title[:60] if character.isprintable())
    figure.suptitle(f"{printable}: Earth orientation minus the a priori", parse_math=False, usetex=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(path, dpi=100, format="png")


def _panel(axes: Axes, parameter: int, series: Mapping[str, EopSeries], day: int) -> None:
    label, scale = _PANELS[parameter]
    first, extent = next(iter(series.values())), [0.0]
    for (name, line), style in zip(series.items(), _STYLES, strict=False):
        value, sigma = scale * line.offset[:, parameter], scale * line.sigma[:, parameter]
        gaps = np.flatnonzero(np.diff(line.mjd) > _GAP_DAYS) + 1
        hours, middle, half = (np.insert(part, gaps, np.nan) for part in (24 * (line.mjd - day), value, sigma))
        axes.plot(hours, middle, label=name, **style)  # type: ignore[arg-type]
        if line is first:
            axes.fill_between(hours, middle - half, middle + half, color="C0", alpha=0.2, linewidth=0)
        # A forward filter's first scans swing widely, and would flatten the rest.
        settled = sigma <= 2 * np.median(sigma)
        extent += [(value - 1.5 * sigma)[settled].min(), (value + 1.5 * sigma)[settled].max()]
    axes.axhline(0, color="0.6", linewidth=0.6)
    axes.set(ylabel=label, ylim=(min(extent), max(extent)))
