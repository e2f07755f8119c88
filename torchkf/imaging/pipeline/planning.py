"""Decisions before any filtering: the stretches, the canvas, and whether the job fits in memory and makes sense."""

import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf.imaging.pipeline.options import MAX_SIDE, Options
from torchkf.imaging.pipeline.restoring import Canvas
from torchkf.imaging.pipeline.tracker import MAX_SOURCES
from torchkf.imaging.recording import Recording
from torchkf.imaging.sky.peaks import SEARCH_PIXELS_PER_BEAM

# Gains, sources and the grid are renewed after this many steps or seconds: by then the stars have turned by
# five degrees, or satellites have moved by one.
STRETCH_STEPS, SIDEREAL_STRETCH_SECONDS, SATELLITE_STRETCH_SECONDS = 300, 1200.0, 120.0
# One fixed view of the stars loses a strip of ten degrees along the horizon at either end of this time.
_FIXED_VIEW_SECONDS = 4800.0
MAX_BEAMS_ACROSS = MAX_SIDE - 2
# The sky's diameter in direction cosines, and the width over the length below which an array is a line.
_WHOLE_SKY, _LINE_WIDTH = 2.0, 0.01


def stretches(recording: Recording) -> Iterator[Recording]:
    """Cut a recording into the parts that the filter runs through without a restart."""
    longest = SATELLITE_STRETCH_SECONDS if not recording.sidereal else SIDEREAL_STRETCH_SECONDS
    longest = math.inf if recording.site is None else longest
    start = 0
    while start < len(recording):
        times = recording.times[start : start + STRETCH_STEPS]
        stop = start + int((times - times[0] <= longest).sum())
        yield recording.steps(start, stop)
        start = stop


def warn_of_oddities(recordings: Sequence[Recording]) -> None:
    """Point out inputs that give a plausible film which is wrong. The recordings are in order of time."""
    for recording in recordings:
        ground = recording.positions[:, :2].cpu()
        extent, width = torch.linalg.svdvals(ground - ground.mean(0)).tolist()
        if recording.resolution > _WHOLE_SKY:
            cause = "the array is under half a wavelength across; the frequency must be in Hz and positions in metres"
        elif width < _LINE_WIDTH * extent:
            cause = "the antennas stand in a line, so a source's direction is not known across it"
        else:
            continue
        warnings.warn(f"{recording.name}: {cause}", stacklevel=2)
    for earlier, later in pairwise(recordings):
        if later.site is not None and later.frequency == earlier.frequency and later.times[0] <= earlier.times[-1]:
            warnings.warn(f"{earlier.name} and {later.name} overlap in time; both are kept, in turn", stacklevel=2)


def choose_canvas(recordings: Sequence[Recording], options: Options) -> Canvas:
    """One grid for all the steps, fine enough for the highest resolution."""
    site = recordings[0].site
    for other in recordings[1:]:
        if (site is None) != (other.site is None) or (site and other.site and math.dist(site, other.site) > 0.01):
            raise InputError(f"{recordings[0].name} and {other.name} are from different sites; image them separately")
    first, last = min(float(r.times[0]) for r in recordings), max(float(r.times[-1]) for r in recordings)
    long = last - first > _FIXED_VIEW_SECONDS * options.radius
    if options.frame == "sky" and site is None:
        raise InputError(f"{recordings[0].name}: --frame sky needs the latitude, the longitude and the times")
    if options.frame == "sky" and long:
        warnings.warn("the sky turns far in this time, and part of it falls off the cube; see --frame", stacklevel=2)
    local = options.frame == "local" or (options.frame == "auto" and long)
    grid = options.output_grid(min(recording.resolution for recording in recordings))
    return Canvas(grid, None if local else site, (first + last) / 2)


def check_size(recordings: Sequence[Recording], options: Options, canvas: Canvas) -> None:
    """Refuse a job that cannot fit, and announce a low-rank covariance."""
    for recording in recordings:
        if (beams := options.beams_across(recording.resolution)) > MAX_BEAMS_ACROSS:
            raise InputError(
                f"{recording.name}: the field is {beams:,.0f} beams across and the limit is {MAX_BEAMS_ACROSS}; "
                f"give a --field-of-view of about {math.degrees(40 * recording.resolution):.2g} degrees"
            )
    cubes = 2 * 12 * sum(map(len, recordings)) * canvas.grid.side**2
    held = sum(recording.covariance.nbytes for recording in recordings)
    needed = held + cubes + max(_working_bytes(recording, options, canvas) for recording in recordings)
    check_memory(needed, "this image", "lower --pixels, --rank or --field-of-view, or give fewer steps")
    grid = options.model_grid(min(recording.resolution for recording in recordings))
    if (rank := options.model_rank(grid)) is not None:
        warnings.warn(
            f"{int(grid.inside.sum()):,} pixels: using a low-rank covariance, of at most {rank:,} modes (--rank)",
            stacklevel=2,
        )


def _working_bytes(recording: Recording, options: Options, canvas: Canvas) -> float:
    grid, antennas = options.model_grid(recording.resolution), len(recording.positions)
    rank, beams = options.model_rank(grid), options.beams_across(recording.resolution)
    pixels, data = grid.side**2, recording.covariance[:STRETCH_STEPS]
    # A missing baseline is two more unknowns, unless a whole receiver is missing.
    present = (data.isfinite() & (data != 0)).any(1)
    live = present.sum(-1) > 1
    gaps = int((~present & live[:, :, None] & live[:, None]).sum((1, 2)).max())
    states = min(rank or pixels, pixels) + 3 * MAX_SOURCES + antennas + gaps
    modes = 0 if rank is None else 8 * states * (5 * pixels + 3 * antennas**2)
    search = 48 * antennas * ((SEARCH_PIXELS_PER_BEAM * beams) ** 2 + pixels)
    restoring = 16 * states * (2 * beams) ** 2 + 32 * canvas.grid.side**2 * (grid.side + MAX_SOURCES)
    return 100 * states**2 + modes + search + restoring + 8 * data.nbytes + 64 * antennas**2 * MAX_SOURCES
