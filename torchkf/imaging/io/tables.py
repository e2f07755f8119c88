"""The CSV files of a film."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from torchkf._support.outputs import write_csv
from torchkf.imaging.pipeline.film import Film, SourceAtStep
from torchkf.imaging.recording import format_time

SOURCE_COLUMNS = ("step", "azimuth_deg", "elevation_deg", "flux", "sigma")
_PLACE_COLUMNS = ("source", "ra_deg", "dec_deg")
_CURVE_COLUMNS = (
    *(f"{kind}_{part}" for kind in ("smoothed", "filtered", "step") for part in ("flux", "sigma")),
    "systematic_sigma",
)
_VARIABILITY_COLUMNS = (
    *("source", "name", "ra_deg", "dec_deg", "position_sigma_arcsec", "first_step", "last_step"),
    *("mean_flux", "mean_sigma", "systematic_sigma", "spectral_index", "spectral_index_sigma"),
    *("modulation", "reduced_chi2", "chance", "variable"),
)


def _text(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else ""


def _times(film: Film) -> list[Any]:
    return [format_time(time) if film.dated else time for time in film.times.tolist()]


def _rows(film: Film) -> Iterator[tuple[SourceAtStep, list[Any], list[Any], list[str]]]:
    """Each source at each step, with its cells under `SOURCE_COLUMNS`, the place's columns and the curve's."""
    values = {}
    for curve in film.light_curves:
        table = torch.stack([curve.ra_deg, curve.dec_deg, *curve.smoothed, *curve.filtered, *curve.measured], 1)
        for step, row in zip(curve.steps.tolist(), table.tolist(), strict=True):
            values[curve.number, step] = [*row, curve.systematic]
    for source, number in zip(film.sources, film.source_numbers, strict=True):
        ra, dec, *fluxes = values[number, source.step]
        angles = [_text(source.azimuth_deg, ".4f"), _text(source.elevation_deg, ".4f")]
        yield (
            source,
            [source.step, *angles, f"{source.flux:.6g}", f"{source.sigma:.3g}"],
            [number, _text(ra, ".9f"), _text(dec, ".9f")],
            [_text(value, ".6g") for value in fluxes],
        )


def write_sources(path: Path, film: Film) -> None:
    """The light curves: a row for each source at each step."""
    times = _times(film)
    rows = ([*cells, times[row.step], row.name, *place, *curve] for row, cells, place, curve in _rows(film))
    write_csv(path, (*SOURCE_COLUMNS, "time", "name", *_PLACE_COLUMNS, *_CURVE_COLUMNS), rows, overwrite=False)


def write_transients(path: Path, film: Film) -> None:
    """A row for each step in which a source is in outburst."""
    times = _times(film)
    rows = (
        [*cells, f"{row.significance:.1f}", times[row.step], row.name, *place]
        for row, cells, place, _ in _rows(film)
        if row.significance > 0
    )
    write_csv(path, (*SOURCE_COLUMNS, "significance", "time", "name", *_PLACE_COLUMNS), rows, overwrite=False)


def write_variability(path: Path, film: Film) -> None:
    """A row for each light curve."""
    rows = []
    for curve in film.light_curves:
        measures, middle = curve.variability, len(curve.steps) // 2
        rows.append(
            [
                *(curve.number, curve.name, *(_text(float(a[middle]), ".9f") for a in (curve.ra_deg, curve.dec_deg))),
                *(_text(3600 * curve.position_sigma_deg, ".3g"), int(curve.steps[0]), int(curve.steps[-1])),
                *(f"{measures.mean:.6g}", f"{measures.mean_sigma:.3g}", f"{curve.systematic:.3g}"),
                *(_text(curve.spectral_index, ".4f"), _text(curve.spectral_index_sigma, ".3g")),
                *(_text(measures.modulation, ".3g"), _text(measures.reduced_chi2, ".4g"), f"{measures.chance:.3g}"),
                str(measures.variable).lower(),
            ]
        )
    write_csv(path, _VARIABILITY_COLUMNS, rows, overwrite=False)
