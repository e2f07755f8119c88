"""One page about a calibration. Names from the user's files are drawn as plain text, never as formulas."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchkf._support.extras import require
from torchkf._support.outputs import atomic_output
from torchkf.radio.command.dirty_image import DirtyImage
from torchkf.radio.command.residual_images import residual_images
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import Source
from torchkf.visibilities.solutions.tables import Solutions, SolutionTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

UNITS = {
    "clock": (1e9, "ns"),
    "tec": (1.0, "TECU"),
    "screen": (1.0, "TECU"),
    "phase": (1.0, "rad"),
    "pointing": (60 * 180 / math.pi, "arcmin"),
    "offsetl": (3600 * 180 / math.pi, "arcsec"),
    "offsetm": (3600 * 180 / math.pi, "arcsec"),
}
_COLOURED = 6
_MOST_POINTS = 2000


def plot_run(
    path: str | os.PathLike[str],
    result: Calibration,
    source: Source,
    *,
    truth: Solutions | None = None,
    overwrite: bool = False,
) -> None:
    """Draw the solutions with 95 % bands, chi-square over time, and residual images before and after.

    The format follows the name's ending (png, pdf, svg). ``truth`` adds dashed curves and a panel of errors.
    """
    require("plot", "matplotlib")
    from matplotlib.figure import Figure

    tables = result.solutions.tables
    known = {name: table for name, table in ({} if truth is None else truth.tables).items() if name in tables}
    count = len(tables) + bool(known) + 3
    columns = 2 if count == 4 else 3
    rows = -(-count // columns)
    figure = Figure(figsize=(4.3 * columns, 3.4 * rows))
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.1)
    panels = (figure.add_subplot(rows, columns, place + 1) for place in range(count))
    for name, table in tables.items():
        _draw_table(next(panels), table, known.get(name))
    for name in list(known)[:1]:
        _draw_errors(next(panels), result.filtered[name], tables[name], known[name])
    _draw_chi2(next(panels), result)
    if (image := residual_images(result, source)) is not None:
        _draw_images(list(panels), image)
    if not result.locked:
        figure.suptitle("NOT LOCKED: these solutions are not credible everywhere", color="firebrick")
    ending = Path(path).suffix[1:].lower()
    with atomic_output(path, overwrite=overwrite) as draft:
        figure.savefig(draft, format=ending if ending in ("pdf", "svg", "eps", "jpg", "jpeg") else "png", dpi=100)


def _curves(table: SolutionTable) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str], str]:
    """Minutes; values and sigmas (time, curve), a curve a station if there are any; their names; and a title."""
    scale, unit = UNITS.get(table.kind, (1.0, ""))
    across = "ant" if "ant" in table.axes else list(table.axes)[-1]
    stride = slice(None, None, -(-len(table.axes["time"]) // _MOST_POINTS))
    cut = tuple(stride if axis == "time" else slice(None) if axis == across else 0 for axis in table.axes)
    times = np.asarray(table.axes["time"])
    minutes = (times[stride] - times[0]) / 60

    def series(values: Tensor) -> np.ndarray:
        return scale * values.where(table.valid, math.nan)[cut].numpy(force=True).reshape(len(minutes), -1)

    values = series(table.values)
    if table.kind == "phase":
        for curve in values.T:
            curve[np.isfinite(curve)] = np.unwrap(curve[np.isfinite(curve)])
    fixed = [str(labels[0]) for axis, labels in table.axes.items() if axis not in ("time", across) and len(labels) > 1]
    title = ", ".join([table.kind, *fixed]) + (f" ({unit})" if unit else "")
    sigmas = 0 * values if table.sigmas is None else series(table.sigmas)
    return minutes, values, sigmas, [str(label) for label in table.axes[across]], title


def _coloured(values: np.ndarray) -> np.ndarray:
    """A few curves spread over the array, and the one with the largest step, which may be a fault."""
    solved = np.flatnonzero(np.isfinite(values).any(0))
    if len(solved) <= _COLOURED:
        return solved
    largest = np.nan_to_num(np.abs(np.diff(values[:, solved], axis=0))).max(0, initial=0).argmax()
    return solved[np.union1d(np.linspace(1, len(solved) - 1, _COLOURED - 1).round().astype(int), [largest])]


def _draw_table(axes: "Axes", table: SolutionTable, truth: SolutionTable | None) -> None:
    minutes, values, sigmas, names, title = _curves(table)
    chosen = _coloured(values)
    marker = "." if len(minutes) < 20 else ""
    axes.plot(minutes, values, color="0.87", linewidth=0.7, zorder=0)
    lines = [axes.plot(minutes, values[:, curve], marker=marker, linewidth=1.4)[0] for curve in chosen]
    # An error band that is far wider than the values, as in a long gap, must not set the scale.
    limits = axes.get_ylim()
    for curve, line in zip(chosen, lines, strict=True):
        band = values[:, curve] - 1.96 * sigmas[:, curve], values[:, curve] + 1.96 * sigmas[:, curve]
        axes.fill_between(minutes, *band, color=line.get_color(), alpha=0.3, linewidth=0)
    if truth is not None:
        axes.plot(minutes, _curves(truth)[1][:, chosen], "k--", linewidth=0.6)
    axes.set(xlabel="minutes", ylim=(limits[0], limits[1] + 0.2 * (limits[1] - limits[0])))
    axes.set_title(title + ("" if truth is None else ", truth dashed"), parse_math=False)
    if lines:
        legend = axes.legend(lines, ["-"] * len(lines), fontsize=7, ncols=3, loc="upper center", frameon=False)
        for text, curve in zip(legend.get_texts(), chosen, strict=True):
            text.set(text=names[curve][:16], parse_math=False)


def _draw_errors(axes: "Axes", filtered: SolutionTable, smoothed: SolutionTable, truth: SolutionTable) -> None:
    """For the last station."""
    for label, table in (("filter", filtered), ("smoother", smoothed)):
        minutes, values, sigmas, names, title = _curves(table)
        (line,) = axes.plot(minutes, (values - _curves(truth)[1])[:, -1], linewidth=1.2, label=label)
        band = 1.96 * sigmas[:, -1]
        axes.fill_between(minutes, -band, band, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set_title(f"error in {title}, {names[-1]}", parse_math=False)
    axes.set(xlabel="minutes")
    axes.legend(fontsize=8, frameon=False, title="with 95 % bands", title_fontsize=8)


def _draw_chi2(axes: "Axes", result: Calibration) -> None:
    minutes = ((result.times - result.times[0]) / 60).numpy(force=True)
    for label, chi2 in (("before", result.chi2_before), ("after", result.chi2_after)):
        axes.plot(minutes, chi2.numpy(force=True), marker="." if len(minutes) < 20 else "", label=label)
    axes.axhline(1, color="k", linestyle=":", linewidth=0.8)
    axes.set(title="reduced chi-square", xlabel="minutes", yscale="log")
    axes.legend(fontsize=8, frameon=False)


def _draw_images(panels: list["Axes"], image: DirtyImage) -> None:
    """On one scale, which is linear over the second image's noise and logarithmic above it."""
    from matplotlib.colors import AsinhNorm

    half, pair = math.degrees(image.width) / 2, image.image.numpy(force=True)
    peak, rms = np.abs(pair).max() or 1.0, np.sqrt(np.mean(pair**2, (1, 2)))
    norm = AsinhNorm(max(8 * rms[1], peak / 1000), -peak, peak)
    for axes, label, pixels, level in zip(panels, ("before", "after"), pair, rms, strict=True):
        shown = axes.imshow(pixels, "RdBu_r", norm, origin="lower", extent=(half, -half, -half, half))
        axes.figure.colorbar(shown, ax=axes, ticks=peak * np.array([-1, -0.2, 0, 0.2, 1]), format="%.2g")
        axes.set(title=f"residual {label}: rms {level:.2g}", xlabel="east (deg)", ylabel="north (deg)")
