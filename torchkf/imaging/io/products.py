"""The files of a film. None is put in place until all are written."""

from functools import partial
from pathlib import Path
from typing import Any

from torchkf._support.folders import write_folder
from torchkf._support.outputs import write_csv, write_json
from torchkf.imaging.io.cube import write_cube
from torchkf.imaging.io.pictures import write_animation, write_picture
from torchkf.imaging.pipeline.film import Film, Source
from torchkf.imaging.recording import format_time

FORMAT_VERSION = 1
_SOURCE_COLUMNS = ("step", "azimuth_deg", "elevation_deg", "flux", "sigma")


def _cells(source: Source) -> list[Any]:
    angles = [f"{source.azimuth_deg:.4f}", f"{source.elevation_deg:.4f}"]
    return [source.step, *angles, f"{source.flux:.6g}", f"{source.sigma:.3g}"]


def _write_sources(path: Path, film: Film) -> None:
    write_csv(path, _SOURCE_COLUMNS, map(_cells, film.sources), overwrite=False)


def _write_transients(path: Path, film: Film) -> None:
    times = [format_time(time) if film.dated else time for time in film.times.tolist()]
    rows = ([*_cells(row), f"{row.significance:.1f}", times[row.step], row.name] for row in film.transients)
    write_csv(path, (*_SOURCE_COLUMNS, "significance", "time", "name"), rows, overwrite=False)


def _write_summary(path: Path, film: Film) -> None:
    latest = {source.name: source for source in film.sources if source.name}
    summary = {
        "version": FORMAT_VERSION,
        "steps": len(film.times),
        "frame": "local" if film.canvas.site is None else "sky",
        "transient_steps": sorted({source.step for source in film.transients}),
        "known_sources": {name: dict(zip(_SOURCE_COLUMNS, row, strict=False)) for name, row in latest.items()},
        "stretches": film.stretches,
    }
    write_json(path, summary, overwrite=False)


WRITERS = {
    "summary.json": _write_summary,
    "sky.fits": write_cube,
    "sources.csv": _write_sources,
    "transients.csv": _write_transients,
    "sky.png": write_picture,
    "sky.gif": write_animation,
}


def write_products(folder: Path, film: Film, *, overwrite: bool) -> None:
    """Write every file of `WRITERS`."""
    write_folder(folder, {name: partial(write, film=film) for name, write in WRITERS.items()}, overwrite=overwrite)
