"""WSClean (Offringa et al., 2014) as a peer. Debian's package is ``wsclean``."""

import os
import resource
import signal
import subprocess
import time

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from scipy.ndimage import map_coordinates


def timed(command, limit=None):
    """Run a program on one thread, for at most ``limit`` processor seconds.

    Returns its processor seconds, wall seconds and peak memory in GB.
    """
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    began = time.perf_counter()
    process = subprocess.Popen(list(map(str, command)), env=os.environ | threads, stdout=subprocess.DEVNULL)
    if limit:
        resource.prlimit(process.pid, resource.RLIMIT_CPU, (round(limit), round(limit)))
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode and not (limit and process.returncode == -signal.SIGKILL):
        raise subprocess.CalledProcessError(process.returncode, command)
    return usage.ru_utime + usage.ru_stime, time.perf_counter() - began, usage.ru_maxrss / 1e6


def command(data, name, field_of_view, pixels, *options):
    """Natural weights, which give the least noise, and the w-gridder."""
    geometry = ["-size", pixels, pixels, "-scale", f"{field_of_view / pixels}deg", "-weight", "natural"]
    plain = ["-j", 1, "-abs-mem", 2, "-use-wgridder", "-no-update-model-required", "-no-dirty", "-quiet"]
    return ["wsclean", *plain, *geometry, "-name", name, "-temp-dir", name.parent, *options, data]


def read_at(path, ra, dec):
    """An image at these positions in degrees, by cubic interpolation."""
    with fits.open(path) as units:
        column, row = WCS(units[0].header, fix=False).celestial.world_to_pixel_values(ra, dec)
        return map_coordinates(np.nan_to_num(units[0].data.squeeze().astype(float)), [row, column], order=3)
