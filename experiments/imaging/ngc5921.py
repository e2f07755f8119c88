"""Observed VLA data, from the raw file to light curves: python -m experiments.imaging.ngc5921"""

import math
import os
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from casacore.tables import table
from scipy.ndimage import maximum_filter

from experiments.imaging import fields, wsclean
from torchkf.cli.main import main
from torchkf.imaging import image

FIELD_OF_VIEW, PIXELS = 1.0, 256
# Of the injected source, in direction cosines.
PLACE = np.radians([[0.06, -0.11]])


def calibrated(folder, test_data):
    """The Measurement Set, with CORRECTED_DATA for every field."""
    with tarfile.open(Path(test_data) / "radio_raw" / "vla_ngc5921" / "ngc5921.ms.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    data, solutions = str(next(folder.glob("*.ms"))), str(folder / "solutions.h5")
    assert main(["calibrate", data, "--field", "0,1", "--solve", "auto", "-o", solutions, "--quiet"]) == 0
    assert main(["apply", data, solutions, "--quiet"]) == 0
    return data


def inject(data, curve):
    """Add a source at `PLACE` to the target's corrected data. ``curve`` gives the fluxes for a number of steps."""
    with table(data + "/SPECTRAL_WINDOW", ack=False) as windows:
        frequencies = windows.getcell("CHAN_FREQ", 0)
    with table(data, readonly=False, ack=False) as whole, whole.query("FIELD_ID = 2") as rows:
        times, steps = np.unique(rows.getcol("TIME"), return_inverse=True)
        sky = fields.Sky(PLACE, curve(len(times))[:, None])
        unit = fields.Sky(PLACE, np.ones((1, 1))).visibilities(0, rows.getcol("UVW"), frequencies)
        rows.putcol("CORRECTED_DATA", rows.getcol("CORRECTED_DATA") + (sky.fluxes[steps] * unit)[..., None])
    return sky


def flaring(steps):
    """Jy: a slow swing, and a flare that decays."""
    t = np.arange(steps)
    return 0.02 + 0.005 * np.sin(2 * np.pi * t / steps) + 0.02 * np.exp(-(t - 8) / 3) * (t >= 8)


def peaks(path, count):
    """Right ascension and declination of an image's highest peaks, to a tenth of a pixel."""
    with fits.open(path) as units:
        plane, wcs = units[0].data.squeeze(), WCS(units[0].header, fix=False).celestial
    rows, columns = np.nonzero(plane == maximum_filter(plane, 5))
    for k in np.argsort(-plane[rows, columns])[:count]:
        fine = np.mgrid[-1:1:21j, -1:1:21j].reshape(2, -1)
        ra, dec = wcs.pixel_to_world_values(columns[k] + fine[0], rows[k] + fine[1])
        values = wsclean.read_at(path, ra, dec)
        yield ra[values.argmax()] % 360, dec[values.argmax()], values.max()


def nearest(film, ra, dec):
    """A light curve, and its distance in arcseconds."""

    def miss(curve):
        return 3600 * math.hypot((curve.ra_deg[0] - ra) * math.cos(math.radians(dec)), curve.dec_deg[0] - dec)

    return (curve := min(film.light_curves, key=miss)), miss(curve)


def run(folder):
    data = calibrated(folder, os.environ["TORCHKF_TEST_DATA"])
    options = {"field_of_view": FIELD_OF_VIEW, "pixels": PIXELS, "quiet": True}
    for name, field in (("secondary", 1), ("target", 2)):
        film = image(data, folder / name, field=field, **options)
        centre = np.degrees(film.canvas.raster.centre) % 360
        variable = [curve.number for curve in film.light_curves if curve.variability.variable]
        print(name, film.stretches[0], f"{len(film.light_curves)} sources, variable: {variable}", film.transients)
        if field == 1:
            curve, miss = nearest(film, *centre)
            print(f"{miss:.2f} arcsec from its place; systematic {curve.systematic:.4f}", curve.variability)
    cleaning = ["-field", 2, "-niter", 20000, "-mgain", 0.8, "-auto-mask", 4, "-auto-threshold", 1]
    # Twice as wide, so that it too takes out the sources around the field.
    wsclean.timed(wsclean.command(data, folder / "peer", 2 * FIELD_OF_VIEW, 2 * PIXELS, *cleaning))
    print("| RA | Dec | WSClean (mJy) | torchkf (mJy) | apart (arcsec) |")
    for ra, dec, flux in peaks(folder / "peer-image.fits", 6):
        curve, miss = nearest(film, ra, dec)
        if miss > 60:
            print(f"| {ra:.4f} | {dec:.4f} | {1e3 * flux:.1f} | no light curve | |")
            continue
        print(f"| {ra:.4f} | {dec:.4f} | {1e3 * flux:.1f} | {1e3 * curve.variability.mean:.1f} | {miss:.1f} |")
    sky = inject(data, flaring)
    place = sky.ra_dec(film.canvas.raster.centre)
    ours, theirs = (wsclean.read_at(folder / name, *place)[0] for name in ("target/mean.fits", "peer-image.fits"))
    print(f"the sky at that place: {1e3 * theirs:.2f} mJy by WSClean, {1e3 * ours:.2f} by torchkf")
    film = image(data, folder / "injected", field=2, **options)
    curve, miss = nearest(film, *np.ravel(place))
    for name, (flux, sigma) in (("each step", curve.measured), ("smoothed", curve.smoothed)):
        error = flux.numpy() - sky.fluxes[curve.steps, 0]
        for truth, left in (("alone", error), ("with that sky", error - theirs)):
            inside = np.mean(np.abs(left) < 1.96 * np.hypot(sigma.numpy(), curve.systematic))
            print(f"{name}, against the source {truth}: rms {1e3 * np.sqrt(np.mean(left**2)):.2f} mJy, {inside:.0%}")
    print(
        f"{miss:.1f} arcsec off; systematic {1e3 * curve.systematic:.2f} mJy; outburst in",
        [row.step for row in film.transients],
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch))
