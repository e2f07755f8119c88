"""The files of a film. None is put in place until all are written."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from torchkf._support.folders import write_folder
from torchkf._support.outputs import write_json
from torchkf.imaging.io.cube import write_cube, write_map
from torchkf.imaging.io.curve_plots import write_light_curves
from torchkf.imaging.io.pictures import write_animation, write_picture
from torchkf.imaging.io.tables import SOURCE_COLUMNS, write_sources, write_transients, write_variability
from torchkf.imaging.pipeline.film import Film
from torchkf.imaging.pipeline.restoring import Canvas
from torchkf.visibilities.sky.writer import write_sky_model

FORMAT_VERSION = 1


def _write_summary(path: Path, film: Film) -> None:
    latest = {source.name: source for source in film.sources if source.name}
    summary = {
        "version": FORMAT_VERSION,
        "steps": len(film.times),
        "frame": "local" if isinstance(film.canvas, Canvas) and film.canvas.site is None else "sky",
        "transient_steps": sorted({source.step for source in film.transients}),
        "known_sources": {name: dict(zip(SOURCE_COLUMNS, row, strict=False)) for name, row in latest.items()},
        "sources": len({curve.number for curve in film.light_curves}),
        "variable_sources": sorted({curve.number for curve in film.light_curves if curve.variability.variable}),
        "steps_per_plane": film.steps_per_plane,
        "stretches": film.stretches,
    }
    write_json(path, summary, overwrite=False)


def _write_sky_model(path: Path, film: Film) -> None:
    write_sky_model(path, film.sky_model)


WRITERS: dict[str, Callable[..., None]] = {
    "summary.json": _write_summary,
    "sky.fits": write_cube,
    "sources.csv": write_sources,
    "transients.csv": write_transients,
    "variability.csv": write_variability,
    "sky.skymodel": _write_sky_model,
    **{f"{name}.fits": partial(write_map, name=name) for name in ("mean", "dirty", "residual", "beam")},
    "light_curves.png": write_light_curves,
    "sky.png": write_picture,
    "sky.gif": write_animation,
}


def write_products(folder: Path, film: Film, *, overwrite: bool) -> None:
    """Write every file of `WRITERS`."""
    write_folder(folder, {name: partial(write, film=film) for name, write in WRITERS.items()}, overwrite=overwrite)
