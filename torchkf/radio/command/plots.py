"""One page about a calibration. Names from the user's files are drawn as plain text, never as formulas."""

import math
import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchkf._support.extras import require
from torchkf._support.outputs import atomic_output
from torchkf.radio.command.corrected_sample import CorrectedSample, corrected_sample
from torchkf.radio.command.dirty_image import DirtyImage
from torchkf.radio.command.residual_images import residual_images
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import StepSource
from torchkf.visibilities.data import Observation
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
_MOST_POINTS, _MOST_NAMES = 2000, 32


def plot_run(
    path: str | os.PathLike[str],
    result: Calibration,
    source: StepSource | Sequence[StepSource],
    *,
    truth: Solutions | None = None,
    overwrite: bool = False,
) -> None:
    """Draw the solutions with 95 % bands, the corrected data, what is flagged, chi-square and residual images.

    ``source`` is the data, or each of their fields. The format follows the name's ending (png, pdf, svg). ``truth``
    adds dashed curves and a panel of errors.
    """
    require("plot", "matplotlib")
    from matplotlib.figure import Figure

    sources = [source] if isinstance(source, StepSource) else source
    tables = {name: table for name, table in result.solutions.tables.items() if table.sigmas is not None}
    known = {name: table for name, table in ({} if truth is None else truth.tables).items() if name in tables}
    count = len(tables) + bool(known) + 7
    columns = 3 if count <= 9 else 4 if count % 4 in (0, 3) or count > 15 else 5
    rows = -(-count // columns)
    figure = Figure(figsize=(4.3 * columns, 3.4 * rows))
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.1)
    panels = (figure.add_subplot(rows, columns, place + 1) for place in range(count))
    for name, table in tables.items():
        if {"time", "freq"} & set(table.axes):
            _draw_table(next(panels), table, known.get(name))
        else:
            _draw_constants(next(panels), table)
    for name in list(known)[:1]:
        _draw_errors(next(panels), result.filtered[name], tables[name], known[name])
    sample = corrected_sample(result, sources)
    _draw_corrected(next(panels), next(panels), sample, list(result.fields))
    _draw_flags(next(panels), next(panels), sample, result.equation.observation)
    _draw_chi2(next(panels), result)
    if (image := residual_images(next(iter(result.fields.values()), result), sources[0])) is not None:
        _draw_images(list(panels), image)
    if not result.locked:
        title = textwrap.shorten("NOT LOCKED: " + "; ".join(result.summary["advice"]), 100 * columns)
        figure.suptitle(textwrap.fill(title, 45 * columns), color="firebrick", parse_math=False)
    ending = Path(path).suffix[1:].lower()
    with atomic_output(path, overwrite=overwrite) as draft:
        figure.savefig(draft, format=ending if ending in ("pdf", "svg", "eps", "jpg", "jpeg") else "png", dpi=100)


def _curves(table: SolutionTable) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str], str]:
    """Minutes or MHz; values and sigmas (point, curve), a curve a station if there are any; their names; a title."""
    scale, unit = UNITS.get(table.kind, (1.0, ""))
    along, across = "time" if "time" in table.axes else "freq", "ant" if "ant" in table.axes else list(table.axes)[-1]
    stride = slice(None, None, -(-len(table.axes[along]) // _MOST_POINTS))
    leakage = len(table.axes.get("pol", ())) == 4
    shown = {axis: int(leakage and axis == "pol") for axis in table.axes if axis not in (along, across)}
    cut = tuple(stride if axis == along else shown.get(axis, slice(None)) for axis in table.axes)
    places = np.asarray(table.axes[along])
    places = (places[stride] - places[0]) / 60 if along == "time" else places[stride] / 1e6
    # No line joins two scans, or two windows that are far apart.
    gaps = np.flatnonzero(np.diff(places) > 5 * np.median(np.diff(places))) + 1 if len(places) > 2 else np.zeros(0, int)

    def series(values: Tensor) -> np.ndarray:
        values = values.where(table.valid, math.nan)[cut]
        values = values.T if list(table.axes).index(across) < list(table.axes).index(along) else values
        return np.insert(scale * values.numpy(force=True).reshape(len(places), -1), gaps, np.nan, 0)

    values = series(table.values)
    if table.kind == "phase":
        for curve in values.T:
            curve[np.isfinite(curve)] = np.unwrap(curve[np.isfinite(curve)])
    labels = (table.axes[axis][place] for axis, place in shown.items() if len(table.axes[axis]) > 1)
    fixed = [label if isinstance(label, str) else f"{label / 1e6:.6g} MHz" for label in labels]
    term = "leakage " if leakage else "bandpass " if along == "freq" else ""
    title = ", ".join([term + table.kind, *fixed]) + (f" ({unit})" if unit else "")
    sigmas = 0 * values if table.sigmas is None else series(table.sigmas)
    return np.insert(places, gaps, places[gaps]), values, sigmas, [str(label) for label in table.axes[across]], title


def _coloured(values: np.ndarray) -> np.ndarray:
    """A few curves spread over the array, and the one with the largest step, which may be a fault."""
    solved = np.flatnonzero(np.isfinite(values).any(0))
    if len(solved) <= _COLOURED:
        return solved
    largest = np.nan_to_num(np.abs(np.diff(values[:, solved], axis=0))).max(0, initial=0).argmax()
    return solved[np.union1d(np.linspace(1, len(solved) - 1, _COLOURED - 1).round().astype(int), [largest])]


def _draw_table(axes: "Axes", table: SolutionTable, truth: SolutionTable | None) -> None:
    places, values, sigmas, names, title = _curves(table)
    chosen = _coloured(values)
    marker = "." if len(places) < 40 else ""
    axes.plot(places, values, color="0.87", linewidth=0.7, zorder=0)
    lines = [axes.plot(places, values[:, curve], marker=marker, linewidth=1.4)[0] for curve in chosen]
    # An error band that is far wider than the values, as in a long gap, must not set the scale.
    limits = axes.get_ylim()
    for curve, line in zip(chosen, lines, strict=True):
        band = values[:, curve] - 1.96 * sigmas[:, curve], values[:, curve] + 1.96 * sigmas[:, curve]
        axes.fill_between(places, *band, color=line.get_color(), alpha=0.3, linewidth=0)
    if truth is not None:
        axes.plot(places, _curves(truth)[1][:, chosen], "k--", linewidth=0.6)
    axes.set(
        xlabel="minutes" if "time" in table.axes else "MHz", ylim=(limits[0], limits[1] + 0.2 * (limits[1] - limits[0]))
    )
    axes.locator_params("x", nbins=4)
    axes.set_title(title + ("" if truth is None else ", truth dashed"), parse_math=False)
    if lines:
        legend = axes.legend(lines, ["-"] * len(lines), fontsize=7, ncols=3, loc="upper center", frameon=False)
        for text, curve in zip(legend.get_texts(), chosen, strict=True):
            text.set(text=names[curve][:16], parse_math=False)


def _draw_constants(axes: "Axes", table: SolutionTable) -> None:
    """A table of (ant, pol)."""
    assert table.sigmas is not None
    scale, unit = UNITS.get(table.kind, (1.0, ""))
    values, sigmas = (scale * x.where(table.valid, math.nan).numpy(force=True) for x in (table.values, table.sigmas))
    for hand, name in enumerate(table.axes["pol"]):
        axes.errorbar(np.arange(len(values)), values[:, hand], 1.96 * sigmas[:, hand], fmt=".", label=name)
    _name_stations(axes, [str(name) for name in table.axes["ant"]])
    axes.set_title(f"delay ({unit})")
    axes.legend(fontsize=8, frameon=False)


def _name_stations(axes: "Axes", names: Sequence[str]) -> None:
    stride = -(-len(names) // _MOST_NAMES)
    labels = [name[:12] for name in names[::stride]]
    axes.set_xticks(range(0, len(names), stride), labels, rotation=90, fontsize=7, parse_math=False)


def _draw_corrected(amplitude: "Axes", phase: "Axes", sample: CorrectedSample, fields: list[str]) -> None:
    points = []
    for lengths, means in zip(sample.lengths, sample.means, strict=True):
        shown = slice(None, None, len(means) // (3 * _MOST_POINTS) + 1)
        x, y = lengths[shown].numpy() / 1e3, means[shown].numpy()
        style: dict[str, Any] = {"markersize": 2 if len(x) > 300 else 6, "alpha": 0.6, "rasterized": True}
        points += amplitude.plot(x, np.abs(y), ".", **style)
        phase.plot(x, np.degrees(np.angle(y)), ".", **style)
    amplitude.set(title="corrected amplitude, mean over the band", xlabel="uv distance (kilowavelengths)")
    phase.set(title="corrected phase (deg)", xlabel="uv distance (kilowavelengths)")
    if fields:
        legend = amplitude.legend(points, ["-"] * len(points), fontsize=8, frameon=False, markerscale=4)
        for text, name in zip(legend.get_texts(), fields, strict=True):
            text.set(text=name[:20], parse_math=False)


def _draw_flags(stations: "Axes", channels: "Axes", sample: CorrectedSample, observation: Observation) -> None:
    (given, lost), frequencies = 100 * sample.by_station.numpy(), observation.frequencies.numpy(force=True) / 1e6
    stations.bar(np.arange(len(given)), given, color="0.6", label="flagged before")
    stations.bar(np.arange(len(given)), lost, bottom=given, color="firebrick", label="no solution")
    _name_stations(stations, observation.stations)
    stations.set(title="flagged share by station (%)", ylim=(0, 100))
    stations.legend(fontsize=8)
    given, lost = 100 * sample.by_channel.numpy()
    channels.fill_between(frequencies, 0, given, step="mid", color="0.6", linewidth=0)
    channels.fill_between(frequencies, given, given + lost, step="mid", color="firebrick", linewidth=0)
    channels.locator_params("x", nbins=4)
    channels.set(title="flagged share by channel (%)", xlabel="MHz", ylim=(0, 100))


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
    before = "before" if result.constants is None else "before the tracked terms"
    for label, chi2 in ((before, result.chi2_before), ("after", result.chi2_after)):
        axes.plot(minutes, chi2.numpy(force=True), "." if len(minutes) < 40 else "-", label=label)
    axes.axhline(1, color="k", linestyle=":", linewidth=0.8)
    low, high = axes.dataLim.intervaly
    axes.set(title="reduced chi-square", xlabel="minutes", yscale="log" if high > 5 * low else "linear")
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
