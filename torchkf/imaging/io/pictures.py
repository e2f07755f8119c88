"""A labelled picture of one step, and an animation of them all."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf.imaging.geometry import from_horizontal
from torchkf.imaging.pipeline.film import Film, SourceAtStep
from torchkf.imaging.recording import format_time
from torchkf.imaging.synthesis.field import View

MAX_FRAMES, MAX_FIELD_FRAMES = 150, 40
# A larger image is shrunk by taking the highest of neighbouring pixels, which keeps its point sources.
_SHOWN_SIDE = 400
_MAX_LABELS, _LABEL_LETTERS = 12, 24


def write_picture(path: Path, film: Film) -> None:
    """The step with the most significant transient, or else the last one."""
    strongest = max(film.transients, key=lambda source: source.significance, default=None)
    view = _Figure(film, dots_per_inch=120)
    view.frame(_filled_steps(film)[-1] if strongest is None else strongest.step).save(path)


def write_animation(path: Path, film: Film) -> None:
    """At most `MAX_FRAMES` steps: those with transients first, and the others evenly spaced."""
    frames = MAX_FIELD_FRAMES if isinstance(film.canvas, View) else MAX_FRAMES
    steps = set(_thinned(sorted({source.step for source in film.transients}), frames // 2))
    steps.update(_thinned(_filled_steps(film), frames - len(steps)))
    view = _Figure(film, dots_per_inch=80)
    first, *rest = (view.frame(step).quantize(method=2) for step in sorted(steps))
    first.save(path, save_all=True, append_images=rest, duration=500 if len(steps) <= 20 else 120, loop=0)


def _filled_steps(film: Film) -> list[int]:
    return film.beams.isfinite().nonzero()[:, 0].tolist()


def _thinned(steps: list[int], limit: int) -> list[int]:
    return steps[:: max(1, math.ceil(len(steps) / limit))]


class _Figure:
    """One figure, of which only the sky, the labels and the title are drawn again for each step."""

    def __init__(self, film: Film, dots_per_inch: int) -> None:
        from matplotlib import colormaps
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.colors import PowerNorm
        from matplotlib.figure import Figure

        self.film, field = film, isinstance(film.canvas, View)
        radius = film.canvas.raster.width / 2 if isinstance(film.canvas, View) else film.canvas.grid.radius
        self.by_step: dict[int, list[tuple[int, SourceAtStep]]] = {}
        for number, source in zip(film.source_numbers, film.sources, strict=True):
            self.by_step.setdefault(source.step, []).append((number, source))
        figure = Figure(figsize=(7, 6.2), dpi=dots_per_inch)
        self.canvas, self.axes = FigureCanvasAgg(figure), figure.add_axes((0.04, 0.03, 0.8, 0.88))
        # The usual peak sets the scale, so that a flash does not darken every other step.
        peaks = torch.stack([self._plane(step).nan_to_num(0).max() for step in _thinned(_filled_steps(film), 50)])
        peak = max(float(peaks.quantile(0.25)), 1e-37)
        floor = float(np.nanpercentile(self._plane(_filled_steps(film)[-1]).numpy(), 3))
        self.sky = self.axes.imshow(
            np.full((2, 2), np.nan),
            origin="lower",
            extent=(radius, -radius, -radius, radius),
            cmap=colormaps["magma"],
            norm=PowerNorm(0.4 if field else 0.8, min(floor, peak / 2), peak),
            interpolation="bilinear",
        )
        self.axes.set_axis_off()
        for letter, east, north in (("N", 0, 1), ("E", 1, 0), ("S", 0, -1), ("W", -1, 0)):
            self.axes.text(1.04 * radius * east, 1.04 * radius * north, letter, ha="center", va="center")
        unit = f"{'Jy' if field else 'power'}\nper beam"
        figure.colorbar(self.sky, figure.add_axes((0.88, 0.15, 0.02, 0.64))).ax.set_title(unit, size=9)
        if field:
            across = f"{2 * math.degrees(math.asin(min(radius, 1))):.3g}° across"
            self.axes.text(radius, -1.04 * radius, across, va="center", size=9)
        self.canvas.draw()
        self.empty = self.canvas.copy_from_bbox(figure.bbox)

    def _plane(self, step: int) -> Tensor:
        plane = self.film.images[step // self.film.steps_per_plane]
        factor = math.ceil(len(plane) / _SHOWN_SIDE) if isinstance(self.film.canvas, View) else 1
        return torch.nn.functional.max_pool2d(plane[None], factor, ceil_mode=True)[0]

    def frame(self, step: int) -> Any:
        """The picture of one step, as a Pillow image."""
        from PIL import Image

        time, frequency = float(self.film.times[step]), float(self.film.frequencies[step])
        when = f"{format_time(time)[:-2].replace('T', ' ')} UTC" if self.film.dated else f"{time:g} s"
        title = self.canvas.figure.text(0.44, 0.96, f"step {step}    {when}    {frequency / 1e6:.2f} MHz", ha="center")
        self.canvas.restore_region(self.empty)
        self.sky.set_data(self._plane(step).numpy())
        self.axes.draw_artist(self.sky)
        field = isinstance(self.film.canvas, View)
        labelled = [(k, row) for k, row in self.by_step.get(step, []) if field or row.name or row.significance > 0]
        labelled.sort(key=lambda pair: -pair[1].significance)
        taken: list[Any] = []
        for artist in [title, *(self._label(*pair, time) for pair in labelled[:_MAX_LABELS])]:
            box = artist.get_window_extent(self.canvas.get_renderer())
            if not box.count_overlaps(taken):
                self.axes.draw_artist(artist)
                taken.append(box)
            artist.remove()
        return Image.fromarray(np.asarray(self.canvas.buffer_rgba())).convert("RGB")

    def _label(self, number: int, source: SourceAtStep, time: float) -> Any:
        if isinstance(self.film.canvas, View):
            east, north, _ = self.film.sky_model.select([number]).lmn(self.film.canvas.raster.centre)[0].tolist()
            source = source._replace(name=source.name or str(number))
        else:
            local = from_horizontal(*torch.tensor([source.azimuth_deg, source.elevation_deg], dtype=torch.float64))
            east, north, _ = (local @ self.film.canvas.turn(time)).tolist()
        name = source.name.split(" (")[0][:_LABEL_LETTERS].encode("ascii", "replace").decode()
        return self.axes.annotate(
            f"{name} transient".strip() if source.significance > 0 else name,
            (east, north),
            (math.copysign(9, east), -math.copysign(9, north)),
            textcoords="offset points",
            ha="left" if east > 0 else "right",
            va="center",
            color="cyan" if source.significance > 0 else "white",
            size=8,
            parse_math=False,
            usetex=False,
        )
