"""The files of a film. None is put in place until all are written."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchkf._support.errors import InputError
from torchkf._support.outputs import atomic_output, check_output, write_csv, write_json
from torchkf.imaging.film import Film, Source
from torchkf.imaging.io.cube import write_cube
from torchkf.imaging.io.pictures import write_animation, write_picture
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


# The summary comes last, so that its presence shows a finished run.
_WRITERS = {
    "sky.fits": write_cube,
    "sources.csv": _write_sources,
    "transients.csv": _write_transients,
    "sky.png": write_picture,
    "sky.gif": write_animation,
    "summary.json": _write_summary,
}


def check_products(folder: Path, *, overwrite: bool) -> None:
    """Refuse, before the work, a folder that cannot take the files."""
    for name in _WRITERS:
        if check_output(folder / name, overwrite=overwrite).is_dir():
            raise InputError(f"cannot write {folder / name}: it is a folder")


def write_products(folder: Path, film: Film, *, overwrite: bool) -> None:
    """Write every file."""
    with ExitStack() as stack:
        for name, write in reversed(_WRITERS.items()):
            write(stack.enter_context(atomic_output(folder / name, overwrite=overwrite)), film)
