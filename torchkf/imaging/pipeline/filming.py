"""From recordings to a film, a stretch at a time."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.progress import track
from torchkf.imaging.curves.thresholds import expected_peaks, image_cells, threshold_for
from torchkf.imaging.geometry import to_horizontal
from torchkf.imaging.pipeline.conditioning import Conditioned, prepare
from torchkf.imaging.pipeline.film import Film, SourceAtStep
from torchkf.imaging.pipeline.focus import doubt
from torchkf.imaging.pipeline.mapping import Mapper
from torchkf.imaging.pipeline.options import Options
from torchkf.imaging.pipeline.photometry import Photometer, Register, Sighting
from torchkf.imaging.pipeline.planning import check_size, choose_canvas, stretches, warn_of_oddities
from torchkf.imaging.pipeline.restoring import Canvas, Restorer
from torchkf.imaging.pipeline.tracker import LISTED_SIGMAS, Evolution, SkyTracker, StepEstimate
from torchkf.imaging.recording import Recording
from torchkf.imaging.sky.background import Background
from torchkf.imaging.sky.catalogue import Catalogue
from torchkf.imaging.sky.celestial import celestial_to_local
from torchkf.imaging.sky.peaks import PeakFinder
from torchkf.visibilities.sky.model import SkyModel

_LABEL_BEAMS = 0.5


class _Production(NamedTuple):
    """What the stretches share."""

    film: Film
    options: Options
    evolution: Evolution | None
    device: torch.device
    mapper: Mapper
    register: Register


def film_recordings(
    recordings: Sequence[Recording], options: Options, evolution: Evolution | None, device: torch.device, quiet: bool
) -> Film:
    """Calibrate and filter the recordings, which are in order of time."""
    canvas = choose_canvas(recordings, options)
    check_size(recordings, options, canvas)
    warn_of_oddities(recordings)
    times = torch.cat([recording.times for recording in recordings])
    shape = (len(times), canvas.grid.side, canvas.grid.side)
    film = Film(
        images=torch.full(shape, torch.nan, dtype=torch.float32),
        sigmas=torch.full(shape, torch.nan, dtype=torch.float32),
        times=times,
        frequencies=torch.cat([torch.full_like(item.times, item.frequency) for item in recordings]),
        beams=torch.full_like(times, torch.nan),
        canvas=canvas,
        dated=recordings[0].site is not None,
    )
    parts = [part for recording in recordings for part in stretches(recording)]
    run = _Production(film, options, evolution, device, Mapper(canvas), Register())
    starts = accumulate(map(len, parts[:-1]), initial=0)
    steps = (step for part, start in zip(parts, starts, strict=True) for step in _film_stretch(run, part, start))
    with torch.no_grad():
        for _ in track(steps, "filtering", total=len(times), quiet=quiet):
            pass
    empty = film.beams.isnan().nonzero()[:, 0].tolist()
    if len(empty) == len(times):
        raise InputError(f"{recordings[0].name}: no step has data from three working receivers")
    if empty:
        warnings.warn(f"{len(empty)} steps, from step {empty[0]} on, hold no usable data and are blank", stacklevel=2)
    film.maps = run.mapper.maps() | {"mean": film.images.nanmean(0)}
    film.sky_model = _sky_model(film)
    return film


def _film_stretch(run: _Production, part: Recording, start: int) -> Iterator[None]:
    """Fill the film from step ``start`` on, yielding after every step."""
    film, options, evolution, device, mapper, register = run
    began = time.perf_counter()
    finder = PeakFinder(part.positions.cpu() / part.wavelength, min_baseline=part.min_baseline, radius=options.radius)
    data = prepare(part, finder, options.gains)
    if data is None:
        yield from [None] * len(part)
        return
    grid = options.model_grid(part.resolution)
    background = Background(grid, finder.positions.to(device), options.model_rank(grid))
    detection = _detection(finder, len(film.times), options)
    settings = replace(options, threshold=detection["threshold"], false_alarm=None)
    tracker = SkyTracker(data, finder, background, _turn(part, data.reference_time), settings, evolution)
    photometer = Photometer(part, tracker, register)
    restore, ready, cpu = Restorer(background, part.resolution), time.perf_counter(), time.process_time()
    last, listed = None, len(film.sources)
    for step, (moment, covariance) in enumerate(zip(part.times.tolist(), data.covariance, strict=True), start):
        turn = _turn(part, moment)
        estimate = tracker.step(covariance, turn, None if last is None else moment - last)
        if estimate is not None:
            last = moment
            _paint(film, mapper.canvas, step, restore, estimate, turn)
            rows = _sources(step, estimate, part.catalogue(moment), finder)
            seen = {
                tracker.tracks[k]: Sighting(estimate.directions[k] @ turn, r.sigma, r.name) for k, r in rows.items()
            }
            film.sources += rows.values()
            film.source_numbers += photometer.add(step - start, turn, seen)
            mapper.add(covariance, estimate.residual, finder.positions, moment, part.resolution)
        yield
    mapper.flush(finder.positions)
    film.light_curves += photometer.light_curves(start, options.false_alarm)
    found = film.sources[listed:], film.source_numbers[listed:]
    known = part.catalogue(data.reference_time)
    if cause := doubt(part, known, options.radius, *found, tracker.point_share, data.calibration.doubt):
        warnings.warn(f"{part.name}: {cause}", stacklevel=2)
    timing = {"setup_seconds": ready - began, "seconds_per_step": (time.perf_counter() - ready) / len(part)}
    timing["cpu_seconds_per_step"] = (time.process_time() - cpu) / len(part)
    film.stretches.append({"first_step": start} | _facts(part, data, tracker) | detection | {"doubt": cause} | timing)


def _detection(finder: PeakFinder, steps: int, options: Options) -> dict[str, float]:
    """The threshold for transients, and the chance that Gaussian noise passes it anywhere in a run of so many steps."""
    uv = (finder.positions[:, None, :2] - finder.positions[:, :2])[finder.used]
    cells = image_cells(uv, torch.ones_like(uv[:, 0]), math.sqrt(math.pi) * options.radius)
    threshold = float(options.threshold)
    if options.false_alarm is not None:
        threshold = max(threshold_for(options.false_alarm, steps, cells), 3.0)
    return {"threshold": threshold, "false_alarm": min(expected_peaks(threshold, steps, cells), 1.0)}


def _turn(part: Recording, moment: float) -> Tensor:
    """From the state's frame, which is the local one in the middle of the stretch, to the local one."""
    if part.site is None or not part.sidereal:
        return torch.eye(3, dtype=torch.float64)
    return celestial_to_local(part.site, moment) @ celestial_to_local(part.site, part.times[[0, -1]].mean()).T


def _paint(film: Film, canvas: Canvas, step: int, restore: Restorer, estimate: StepEstimate, turn: Tensor) -> None:
    local = canvas.directions(float(film.times[step]))
    seen = canvas.seen(local)
    for cube, values in zip((film.images, film.sigmas), restore(estimate.belief, local[seen] @ turn), strict=True):
        cube[step].view(-1)[seen] = values.to("cpu", torch.float32)
    film.beams[step] = restore.beam


def _sources(step: int, estimate: StepEstimate, known: Catalogue, finder: PeakFinder) -> dict[int, SourceAtStep]:
    """The sources to list, brightest first, by their places in the state."""
    apart = finder.beams_apart(estimate.directions, known.directions)
    azimuth, elevation = to_horizontal(estimate.directions)
    sources = {}
    for k in estimate.fluxes.argsort(descending=True).tolist():
        flux, sigma = float(estimate.fluxes[k]), float(estimate.sigmas[k])
        significance = float(estimate.significance[k])
        if flux > LISTED_SIGMAS * sigma or significance > 0:
            name = ""
            if (apart[k] < _LABEL_BEAMS).any():
                name = known.names[match := int(apart[k].argmin())]
                apart[:, match] = math.inf
            sources[k] = SourceAtStep(step, float(azimuth[k]), float(elevation[k]), flux, sigma, name, significance)
    return sources


def _sky_model(film: Film) -> SkyModel:
    """Each source at its mean flux and its last place in the last stretch that saw it, if the data are dated."""
    curves = list({curve.number: curve for curve in film.light_curves if film.dated}.values())
    ra, dec = ([math.radians(getattr(curve, angle)[-1]) for curve in curves] for angle in ("ra_deg", "dec_deg"))
    fluxes, names = [curve.variability.mean for curve in curves], [f"source{curve.number}" for curve in curves]
    sky = SkyModel.points(ra, dec, fluxes, names=names)
    return replace(sky, reference_frequency=film.frequencies[[int(curve.steps[0]) for curve in curves]])


def _facts(part: Recording, data: Conditioned, tracker: SkyTracker) -> dict[str, Any]:
    background = tracker.observation.background
    heard = data.covariance.isfinite().any(0).sum(-1) > 1
    return {
        "input": part.name,
        "steps": len(part),
        "frequency_hz": part.frequency,
        "resolution_deg": math.degrees(part.resolution),
        "gains": data.calibration.origin,
        "explained_by_known_sources": data.calibration.explained,
        "explained_by_point_sources": tracker.point_share,
        "dead_antennas": (~heard).nonzero()[:, 0].tolist(),
        "autocorrelations": data.autocorrelations,
        "effective_samples": data.samples if data.autocorrelations else None,
        "systematic_over_thermal": math.sqrt(tracker.systematics.variance),
        "background_pixels": len(background.directions),
        "covariance": "dense" if background.modes is None else "low-rank",
        "background_states": background.size,
    }
