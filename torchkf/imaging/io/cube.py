"""FITS files. The cube has the images, their standard deviations (SIGMA), and a row for each step (STEPS)."""

import math
from pathlib import Path
from typing import Any

from torchkf.imaging.pipeline.film import Film
from torchkf.imaging.recording import format_time
from torchkf.imaging.synthesis.field import View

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


def write_map(path: Path, film: Film, name: str) -> None:
    """Write one of the film's images of the whole run, on the cube's pixels."""
    from astropy.io import fits

    dates = {key: value for key, value in _time_cards(film).items() if not key.endswith("3")}
    cards = _sky_cards(film) | {"WCSAXES": 2} | dates | _other_cards(film)
    fits.PrimaryHDU(film.maps[name].numpy(), fits.Header(cards)).writeto(path)


def _sky_cards(film: Film) -> dict[str, Any]:
    if isinstance(film.canvas, View):
        raster = film.canvas.raster
        ra, dec, pitch = (math.degrees(angle) for angle in (*raster.centre, raster.pitch))
        cards = _axes([("RA---SIN", ra % 360, -pitch), ("DEC--SIN", dec, pitch)], raster.side // 2 + 1.0)
        return cards | {"RADESYS": "FK5", "EQUINOX": 2000.0}
    grid, site = film.canvas.grid, film.canvas.site
    pitch = math.degrees(grid.pitch)
    # Seen from below, azimuth runs the other way round from right ascension.
    axes = [("ALON-SIN", 180.0, pitch), ("ALAT-SIN", 90.0, pitch)]
    if site is not None:
        axes = [("RA---SIN", film.canvas.centre[0], -pitch), ("DEC--SIN", film.canvas.centre[1], pitch)]
    cards = _axes(axes, (grid.side + 1) / 2)
    if site is None:
        return cards | {"CNAME1": "Azimuth, north through east", "CNAME2": "Elevation"}
    return cards | {"RADESYS": "ICRS", "SITELAT": site.latitude, "SITELONG": site.longitude}


def _axes(axes: list[tuple[str, float, float]], middle: float) -> dict[str, Any]:
    cards: dict[str, Any] = {"WCSAXES": 3}
    for n, (kind, value, step) in enumerate(axes, 1):
        cards |= {f"CTYPE{n}": kind, f"CRVAL{n}": value, f"CDELT{n}": step, f"CRPIX{n}": middle, f"CUNIT{n}": "deg"}
    return cards | {"LONPOLE": 180.0}


def _time_cards(film: Film) -> dict[str, Any]:
    """The third axis is time where the steps are even to a tenth of one, and otherwise their number."""
    elapsed, count = (film.times - film.times[0]).tolist(), len(film.times)
    step = elapsed[-1] / (count - 1) if count > 1 else 1.0
    each = film.steps_per_plane
    cards: dict[str, Any] = {"CTYPE3": "STEP", "CRPIX3": 1.0, "CRVAL3": (each - 1) / 2, "CDELT3": float(each)}
    if film.dated:
        start = float(film.times[0])
        mjd = _MJD_OF_1970 + start / 86400
        cards |= {"TIMESYS": "UTC", "DATE-OBS": format_time(start), "MJD-OBS": mjd, "MJDREF": mjd}
        if step > 0 and all(abs(time - k * step) < step / 10 for k, time in enumerate(elapsed)):
            cards |= {"CTYPE3": "TIME", "CRVAL3": step * (each - 1) / 2, "CDELT3": step * each, "CUNIT3": "s"}
    return cards


def _other_cards(film: Film) -> dict[str, Any]:
    beam = math.degrees(float(film.beams.nanmedian()))
    cards = {"BUNIT": "beam-1", "BMAJ": beam, "BMIN": beam, "BPA": 0.0, "ORIGIN": "torchkf", "TKFVERS": FORMAT_VERSION}
    if isinstance(film.canvas, View):
        shape = dict(zip(("BMAJ", "BMIN", "BPA"), map(math.degrees, film.canvas.beam.shape), strict=True))
        telescope = "".join(letter for letter in film.canvas.telescope if " " <= letter <= "~")[:60]
        cards |= shape | {"BUNIT": "Jy/beam", "BTYPE": "Intensity", "BANDWID": film.canvas.bandwidth}
        cards |= {"TELESCOP": telescope} if telescope else {}
    return cards | ({"RESTFRQ": float(film.frequencies[0])} if len(film.frequencies.unique()) == 1 else {})
