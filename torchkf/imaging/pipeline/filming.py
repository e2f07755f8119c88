"""From recordings to a film, a stretch at a time."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.progress import track
from torchkf.imaging.geometry import to_horizontal
from torchkf.imaging.pipeline.conditioning import Conditioned, condition
from torchkf.imaging.pipeline.film import Film, Source
from torchkf.imaging.pipeline.options import Options
from torchkf.imaging.pipeline.planning import check_size, choose_canvas, stretches, warn_of_oddities
from torchkf.imaging.pipeline.restoring import Restorer
from torchkf.imaging.pipeline.tracker import LISTED_SIGMAS, Estimate, Evolution, Tracker
from torchkf.imaging.recording import Recording
from torchkf.imaging.sky.background import Background
from torchkf.imaging.sky.catalogue import Catalogue
from torchkf.imaging.sky.celestial import celestial_to_local
from torchkf.imaging.sky.peaks import PeakFinder

_LABEL_BEAMS = 0.5
# A sky of satellites is all points. In focus, the ones that are found explain more than this share of the power.
_FOCUSED_SATELLITES = 0.35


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
    starts = accumulate(map(len, parts[:-1]), initial=0)
    steps = (
        step
        for part, start in zip(parts, starts, strict=True)
        for step in _film_stretch(film, part, start, options, evolution, device)
    )
    with torch.no_grad():
        for _ in track(steps, "filtering", total=len(times), quiet=quiet):
            pass
    empty = film.beams.isnan().nonzero()[:, 0].tolist()
    if len(empty) == len(times):
        raise InputError(f"{recordings[0].name}: no step has data from three working receivers")
    if empty:
        warnings.warn(f"{len(empty)} steps, from step {empty[0]} on, hold no usable data and are blank", stacklevel=2)
    return film


def _film_stretch(
    film: Film, part: Recording, start: int, options: Options, evolution: Evolution | None, device: torch.device
) -> Iterator[None]:
    """Fill the film from step ``start`` on, yielding after every step."""
    began = time.perf_counter()
    finder = PeakFinder(part.positions.cpu() / part.wavelength, min_baseline=part.min_baseline, radius=options.radius)
    data = condition(part, finder, options.gains)
    if data is None:
        yield from [None] * len(part)
        return
    grid = options.model_grid(part.resolution)
    background = Background(grid, finder.positions.to(device), options.model_rank(grid))
    tracker = Tracker(data, finder, background, _turn(part, data.reference_time), options, evolution)
    restore, ready, cpu = Restorer(background, part.resolution), time.perf_counter(), time.process_time()
    last, listed = None, len(film.sources)
    for step, (moment, covariance) in enumerate(zip(part.times.tolist(), data.covariance, strict=True), start):
        turn = _turn(part, moment)
        estimate = tracker.step(covariance, turn, None if last is None else moment - last)
        if estimate is not None:
            last = moment
            _paint(film, step, restore, estimate, turn)
            film.sources += _sources(step, estimate, part.catalogue(moment), finder)
        yield
    _check_focus(part, data, film.sources[listed:], tracker.point_share)
    timing = {"setup_seconds": ready - began, "seconds_per_step": (time.perf_counter() - ready) / len(part)}
    timing["cpu_seconds_per_step"] = (time.process_time() - cpu) / len(part)
    film.stretches.append({"first_step": start} | _facts(part, data, tracker) | timing)


def _turn(part: Recording, moment: float) -> Tensor:
    """From the state's frame, which is the local one in the middle of the stretch, to the local one."""
    if part.site is None or not part.sidereal:
        return torch.eye(3, dtype=torch.float64)
    return celestial_to_local(part.site, moment) @ celestial_to_local(part.site, part.times[[0, -1]].mean()).T


def _paint(film: Film, step: int, restore: Restorer, estimate: Estimate, turn: Tensor) -> None:
    local = film.canvas.directions(float(film.times[step]))
    seen = film.canvas.grid.inside & (local[:, 2] > 0) & (local[:, :2].norm(dim=-1) <= film.canvas.grid.radius)
    for cube, values in zip((film.images, film.sigmas), restore(estimate.belief, local[seen] @ turn), strict=True):
        cube[step].view(-1)[seen] = values.to("cpu", torch.float32)
    film.beams[step] = restore.beam


def _sources(step: int, estimate: Estimate, known: Catalogue, finder: PeakFinder) -> list[Source]:
    apart = finder.beams_apart(estimate.directions, known.directions)
    azimuth, elevation = to_horizontal(estimate.directions)
    sources = []
    for k in estimate.fluxes.argsort(descending=True).tolist():
        flux, sigma = float(estimate.fluxes[k]), float(estimate.sigmas[k])
        significance = float(estimate.significance[k])
        if flux > LISTED_SIGMAS * sigma or significance > 0:
            name = ""
            if (apart[k] < _LABEL_BEAMS).any():
                name = known.names[match := int(apart[k].argmin())]
                apart[:, match] = math.inf
            sources.append(Source(step, float(azimuth[k]), float(elevation[k]), flux, sigma, name, significance))
    return sources


def _check_focus(part: Recording, data: Conditioned, sources: list[Source], point_share: float) -> None:
    """Warn of the signs of a wrong time, a wrong frequency or bad gains that could not be solved."""
    expected = part.catalogue(data.reference_time).above(0.25).names
    if expected and sources and not any(source.name for source in sources):
        cause = "none of the known sources is seen where it should be. Check the time, the frequency and the antennas"
    elif not expected and not part.sidereal and point_share < _FOCUSED_SATELLITES:
        cause = "the image looks out of focus; give a source list with --catalogue, so that gains can be solved"
    elif not sources:
        cause = "no point source stands out; if there should be some, the gains or the settings are wrong"
    else:
        return
    warnings.warn(f"{part.name}: {cause}", stacklevel=2)


def _facts(part: Recording, data: Conditioned, tracker: Tracker) -> dict[str, Any]:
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
