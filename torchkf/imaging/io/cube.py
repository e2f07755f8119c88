"""The FITS cube: the images, their standard deviations (SIGMA), and a row for each step (STEPS)."""

import math
from pathlib import Path
from typing import Any

from torchkf.imaging.pipeline.film import Film
from torchkf.imaging.recording import format_time

FORMAT_VERSION = 1
_MJD_OF_1970 = 40587


def write_cube(path: Path, film: Film) -> None:
    """Write the film with a world coordinate system that holds for every plane."""
    from astropy.io import fits

    header = fits.Header(_sky_cards(film) | _time_cards(film) | _other_cards(film))
    columns = [
        fits.Column("TIME", "D", "s", array=(film.times - film.times[0]).numpy()),
        fits.Column("FREQUENCY", "D", "Hz", array=film.frequencies.numpy()),
        fits.Column("BEAM", "D", "deg", array=film.beams.rad2deg().numpy()),
    ]
    units = [
        fits.PrimaryHDU(film.images.numpy(), header),
        fits.ImageHDU(film.sigmas.numpy(), header, name="SIGMA"),
        fits.BinTableHDU.from_columns(columns, name="STEPS"),
    ]
    fits.HDUList(units).writeto(path)


def _sky_cards(film: Film) -> dict[str, Any]:
    grid, site = film.canvas.grid, film.canvas.site
    pitch = math.degrees(grid.pitch)
    # Seen from below, azimuth runs the other way round from right ascension.
    axes = [("ALON-SIN", 180.0, pitch), ("ALAT-SIN", 90.0, pitch)]
    if site is not None:
        axes = [("RA---SIN", film.canvas.centre[0], -pitch), ("DEC--SIN", film.canvas.centre[1], pitch)]
    cards: dict[str, Any] = {"WCSAXES": 3}
    for n, (kind, value, step) in enumerate(axes, 1):
        cards |= {f"CTYPE{n}": kind, f"CRVAL{n}": value, f"CDELT{n}": step}
        cards |= {f"CRPIX{n}": (grid.side + 1) / 2, f"CUNIT{n}": "deg"}
    if site is None:
        return cards | {"LONPOLE": 180.0, "CNAME1": "Azimuth, north through east", "CNAME2": "Elevation"}
    return cards | {"LONPOLE": 180.0, "RADESYS": "ICRS", "SITELAT": site.latitude, "SITELONG": site.longitude}


def _time_cards(film: Film) -> dict[str, Any]:
    """The third axis is time where the steps are even to a tenth of one, and otherwise their number."""
    elapsed, count = (film.times - film.times[0]).tolist(), len(film.times)
    step = elapsed[-1] / (count - 1) if count > 1 else 1.0
    cards: dict[str, Any] = {"CTYPE3": "STEP", "CRPIX3": 1.0, "CRVAL3": 0.0, "CDELT3": 1.0}
    if film.dated:
        start = float(film.times[0])
        mjd = _MJD_OF_1970 + start / 86400
        cards |= {"TIMESYS": "UTC", "DATE-OBS": format_time(start), "MJD-OBS": mjd, "MJDREF": mjd}
        if step > 0 and all(abs(time - k * step) < step / 10 for k, time in enumerate(elapsed)):
            cards |= {"CTYPE3": "TIME", "CDELT3": step, "CUNIT3": "s"}
    return cards


def _other_cards(film: Film) -> dict[str, Any]:
    beam = math.degrees(float(film.beams.nanmedian()))
    cards = {"BUNIT": "beam-1", "BMAJ": beam, "BMIN": beam, "BPA": 0.0, "ORIGIN": "torchkf", "TKFVERS": FORMAT_VERSION}
    return cards | ({"RESTFRQ": float(film.frequencies[0])} if len(film.frequencies.unique()) == 1 else {})
