"""From visibilities to a film."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.geodesy import is_on_earth
from torchkf._support.memory import check_memory
from torchkf._support.progress import track
from torchkf.imaging.curves.inference import Curve, infer
from torchkf.imaging.curves.light_curve import LightCurve, outbursts, variability
from torchkf.imaging.curves.processes import Bank
from torchkf.imaging.curves.thresholds import FALSE_ALARM, threshold_for
from torchkf.imaging.geometry import to_horizontal
from torchkf.imaging.io.visibilities import Opened
from torchkf.imaging.pipeline.film import Film, SourceAtStep
from torchkf.imaging.pipeline.options import Options
from torchkf.imaging.sky.celestial import celestial_to_local, equatorial, site_at, to_equatorial
from torchkf.imaging.synthesis.averaging import average_channels
from torchkf.imaging.synthesis.catalogue import compare, sky_model
from torchkf.imaging.synthesis.errors import GainErrors, gain_errors, gain_variances, noise_factors, step_variance
from torchkf.imaging.synthesis.field import Raster, View
from torchkf.imaging.synthesis.painting import CUBE_PIXELS, choose_raster, cubes, restored, restoring_beam
from torchkf.imaging.synthesis.peaks import SEARCH_SIDE, scatter, weighted_quantile
from torchkf.imaging.synthesis.search import IMAGES_A_STEP, Search
from torchkf.imaging.synthesis.steady import ABOVE_HOLES, SkyFit
from torchkf.imaging.synthesis.store import MEMORY_BYTES, Store
from torchkf.visibilities.sky.model import SkyModel

_SECONDS_TO_1970 = 40587 * 86400.0
MAX_TRANSIENTS, _PRUNINGS = 50, 3
# Past these, the user is told: the image's noise over the thermal, and the gains' effect on a flux.
_NOISY, _UNCALIBRATED = 3.0, 0.05
_LEAST_SHARE, _SMALL_SHARE = 0.01, 0.5


class _Thresholds(NamedTuple):
    """In standard deviations: for a source in the mean image, and in the innovations."""

    steady: float
    new: float


class _Noise(NamedTuple):
    """``factors`` (step,) on the thermal noise; the mean image's ``scatter``, and the part of it that is not noise.

    ``drift`` is the rms of slow changes at blank places.
    """

    factors: Tensor
    gains: GainErrors
    scatter: float
    systematic: float
    drift: float


@torch.no_grad()
def film_visibilities(
    data: Opened, options: Options, known: Sequence[SkyModel], device: torch.device, quiet: bool
) -> Film:
    """Read the steps once, find the sources, and infer their light curves."""
    with data.reader as reader:
        _check_size(len(reader), options)
        store = Store(reader.observation, track(reader.steps(), "reading", total=len(reader), quiet=quiet), device)
    try:
        if not len(store):
            raise InputError(f"{data.name}: no step has unflagged parallel hands that are not zero")
        raster = choose_raster(store.observation.phase_centre, store.sample(), options)
        average_channels(store, raster.width)
        sky = SkyFit(store, raster)
        _check_pixels(data.name, sky, raster)
        thresholds, noise = _find_sources(sky, options, quiet)
        curves, significance, flare_threshold = _light_curves(sky, noise, options, quiet)
        sky.fitter.subtract(sky.points._replace(fluxes=_stacked(curves, sky).flux))
        parts = {"dirty": "observed", "residual": "residual", "beam": "beam"}
        maps = {name: store.image(raster, part)[0].where(raster.on_sky, torch.nan) for name, part in parts.items()}
    finally:
        store.close()
    film = _assemble(sky, raster, maps, curves, noise)
    limit = 2 * thresholds.steady * noise.scatter
    names, misfit = compare(known, film.sky_model, len(curves), raster, sky.light.beam, limit, sky.fitter.reference)
    for curve, name in zip(curves, names, strict=True):
        curve.name = name
    _list_sources(film, significance, store.observation.positions)
    levels = {"steady_source": thresholds.steady, "new_transient": thresholds.new, "flare": flare_threshold}
    facts = _facts(data, sky, noise, options) | {"thresholds": levels}
    film.stretches.append(facts | {"fits_catalogue": misfit is None if known else None})
    for doubt in _doubts(sky, noise, misfit, options):
        warnings.warn(f"{data.name}: {doubt}", stacklevel=2)
    return film


def _check_size(steps: int, options: Options) -> None:
    pixels, sources = max(options.pixels or 0, SEARCH_SIDE) ** 2, options.max_sources + MAX_TRANSIENTS
    needed = MEMORY_BYTES + 100 * pixels + 16 * steps * sources**2
    check_memory(needed, "this image", "lower --pixels or --max-sources, or select fewer steps")


def _check_pixels(name: str, sky: SkyFit, raster: Raster) -> None:
    lengths, weight = sky.sample.uvw[:, :2].norm(dim=-1), sky.sample.weight
    side = 2 * raster.width * weighted_quantile(lengths, weight, 0.9)
    remedy = (
        f"this field needs about {side:,.0f} --pixels, or these pixels a --field-of-view of "
        f"{math.degrees(raster.width * raster.side / side):.2g} degrees"
    )
    if sky.light.share < _LEAST_SHARE:
        raise InputError(f"{name}: the pixels are too coarse for nearly all the baselines; {remedy}")
    if (share := float(weight[lengths <= raster.reach].sum() / weight.sum())) < _SMALL_SHARE:
        search = f"the search {sky.light.share:.0%}, so faint sources may be missed"
        warnings.warn(
            f"{name}: the pixels are too coarse for the longer baselines. The light curves use all the data, but the "
            f"images use {share:.0%}{f' and {search}' if sky.light.share < _SMALL_SHARE else ''}; {remedy}",
            stacklevel=2,
        )


def _find_sources(sky: SkyFit, options: Options, quiet: bool) -> tuple[_Thresholds, _Noise]:
    """The steady sky, then what the innovations show, then what that had hidden."""
    steps, rate = len(sky.store), options.false_alarm or FALSE_ALARM
    # Half the false alarms are allowed to new sources, and half to flares of known ones.
    new = options.given_threshold or threshold_for(rate / 2, IMAGES_A_STEP * steps, sky.light.cells)
    steady = min(threshold_for(rate, 1, sky.light.cells), new)
    sky.grow(steady, new, options.max_sources)
    search = Search(sky, new, MAX_TRANSIENTS)
    for _ in track(search.run(), "searching", total=steps, quiet=quiet):
        pass
    if len(search.cosines) == MAX_TRANSIENTS:
        warnings.warn(f"the search stopped at {MAX_TRANSIENTS} new sources; select fewer steps", stacklevel=2)
    if len(search.cosines):
        sky.refit(sky.points.joined(search.cosines, search.fluxes))
        sky.grow(steady, new, options.max_sources + len(search.cosines))
    raster, factors = sky.light.raster, noise_factors(search.noise, sky.light.beam.number_in(sky.light.raster))
    factor = float(factors.median())
    drift = search.drift(factor, sky.light.beam.number_in(raster))
    sky.relocate()
    # False sources take up some of the scatter, which returns when they are dropped.
    for _ in range(_PRUNINGS):
        image, thermal = sky.residual()
        spread = max(scatter(image, sky.on_sky), thermal)
        holes = ABOVE_HOLES * sky.deepest_hole() if spread > 1.1 * thermal else 0.0
        if not sky.prune(steady * max(spread / thermal / factor, 1), 0.95 * new, factors, holes, drift):
            break
    order = sky.fitted.fluxes.level.argsort(descending=True)
    sky.refit(sky.points.select(order), passes=6, reweigh=False)
    image, thermal = sky.residual()
    spread, expected = scatter(image, sky.on_sky), thermal * float(factors.square().mean().sqrt())
    clear = spread > expected * (1 + 3 / math.sqrt(min(sky.light.beam.number_in(raster), 30_000)))
    systematic = math.sqrt(spread**2 - expected**2) if clear else 0.0
    return _Thresholds(steady, new), _Noise(factors, gain_errors(sky.store, factors), spread, systematic, drift)


def _light_curves(sky: SkyFit, noise: _Noise, options: Options, quiet: bool) -> tuple[list[LightCurve], Tensor, float]:
    """The curves, the significance (step, source) of their outbursts, and the threshold for those."""
    (points, fluxes, sigmas), steps = sky.fitted, torch.tensor(sky.store.numbers)
    bank, rate = Bank(sky.store.observation.times[steps]), options.false_alarm or FALSE_ALARM
    # Each step of each source is tested in two ways.
    threshold = options.given_threshold or threshold_for(rate / 2, 2 * fluxes.measured.numel())
    changing, shared = gain_variances(sky.store, range(len(steps)), points.cosines, noise.gains)
    # Phase errors also lower every flux, by a share that is not quite constant.
    changing, shared = (
        changing + (noise.gains.phase * fluxes.model / 2) ** 2,
        shared + (noise.gains.loss * fluxes.level) ** 2,
    )
    errors, beneath = step_variance(fluxes.variance, noise.factors, changing).sqrt(), sky.under_sources()
    ra, dec = to_equatorial(sky.light.raster.directions(points.cosines))
    curves, significance, sigmas = [], torch.zeros_like(errors), sigmas * noise.factors.median()
    for k in track(range(points.size), "smoothing", total=points.size, quiet=quiet):
        measured, drift = (
            Curve(fluxes.measured[:, k] + beneath[k], errors[:, k]),
            math.sqrt(changing[:, k].median() + max(noise.drift, noise.systematic) ** 2),
        )
        inferred = infer(measured, bank)
        significance[:, k] = outbursts(measured, inferred, threshold)
        curve = LightCurve(
            number=k,
            name="",
            steps=steps,
            ra_deg=ra[k].expand(len(steps)),
            dec_deg=dec[k].expand(len(steps)),
            measured=measured,
            filtered=inferred.filtered,
            smoothed=inferred.smoothed,
            systematic=math.sqrt(max(noise.drift, noise.systematic) ** 2 + shared[k]),
            variability=variability(measured, inferred.log_odds, rate / points.size, drift),
            position_sigma_deg=math.degrees(sigmas[k, :2].square().mean().sqrt()),
        )
        if points.spectra.shape[1]:
            curve.spectral_index, curve.spectral_index_sigma = float(points.spectra[k, 0]), float(sigmas[k, 2])
        curves.append(curve)
    return curves, significance, threshold


def _stacked(curves: Sequence[LightCurve], sky: SkyFit) -> Curve:
    """The smoothed curves (step, source) of the point sources alone, without the pixels beneath them."""
    if not curves:
        return Curve(sky.points.fluxes, sky.points.fluxes)
    flux, sigma = (torch.stack(part, 1) for part in zip(*(curve.smoothed for curve in curves), strict=True))
    return Curve(flux - sky.under_sources(), sigma)


def _assemble(sky: SkyFit, raster: Raster, maps: dict[str, Tensor], curves: list[LightCurve], noise: _Noise) -> Film:
    observation, points = sky.store.observation, sky.points
    times, beam = observation.times - _SECONDS_TO_1970, restoring_beam(raster, sky.sample)
    pixels, brightness = sky.light.raster.cosines(sky.pixels.nonzero()), sky.pixels[sky.pixels != 0].double()
    steady, levels = restored(maps["residual"], raster, beam, pixels, brightness), sky.fitted.fluxes.level
    widths, smoothed = torch.full_like(times, torch.nan), times.new_full((2, len(times), points.size), torch.nan)
    widths[sky.store.numbers], smoothed[:, sky.store.numbers] = beam.shape[0], torch.stack(_stacked(curves, sky))
    each = math.ceil(len(times) / max(CUBE_PIXELS // raster.side**2, 1))
    spread = scatter(maps["residual"], raster.on_sky) or noise.scatter
    images, sigmas = cubes(steady, spread, raster, beam, points.cosines, Curve(*smoothed), each)
    blank = torch.stack([part.isnan().all() for part in widths.split(each)])
    images[blank] = sigmas[blank] = torch.nan
    spectra = torch.cat([points.spectra, points.spectra.new_zeros(len(pixels), points.spectra.shape[1])])
    everything = torch.cat([points.cosines, pixels]), torch.cat([levels, brightness]), spectra
    return Film(
        images=images,
        sigmas=sigmas,
        times=times,
        frequencies=torch.full_like(times, sky.fitter.reference),
        beams=widths,
        canvas=View(raster, beam, float(observation.channel_widths.sum()), observation.telescope),
        dated=True,
        light_curves=curves,
        maps=maps | {"mean": restored(steady, raster, beam, points.cosines, levels)},
        sky_model=sky_model(raster, *everything, points.size, sky.fitter.reference),
        steps_per_plane=each,
    )


def _list_sources(film: Film, significance: Tensor, positions: Tensor) -> None:
    """Fill the film's rows: every source at every step that has data, brightest first."""
    if not (curves := film.light_curves):
        return
    steps, placed = curves[0].steps, [row for row in positions.tolist() if is_on_earth(row)]
    toward = torch.stack([equatorial(curve.ra_deg[0], curve.dec_deg[0]) for curve in curves])
    angles = [torch.full_like(significance, torch.nan)] * 2
    if placed:
        site = site_at(torch.tensor(placed, dtype=torch.float64).mean(0).numpy())
        angles = list(to_horizontal(toward @ celestial_to_local(site, film.times[steps]).mT))
    smoothed = (torch.stack(part, 1) for part in zip(*(curve.smoothed for curve in curves), strict=True))
    for step, rows in zip(steps.tolist(), torch.stack([*angles, *smoothed, significance], -1).tolist(), strict=True):
        for k, (azimuth, elevation, flux, sigma, score) in sorted(enumerate(rows), key=lambda row: -row[1][2]):
            film.sources.append(SourceAtStep(step, azimuth, elevation, flux, sigma, curves[k].name, score))
            film.source_numbers.append(k)


def _facts(data: Opened, sky: SkyFit, noise: _Noise, options: Options) -> dict[str, Any]:
    weights = torch.zeros_like(noise.factors).index_add(0, sky.sample.step, sky.sample.weight)
    return {
        "first_step": 0,
        "input": data.name,
        "column": data.column,
        "steps": len(sky.store.observation.times),
        "steps_with_data": len(sky.store),
        "frequency_hz": sky.fitter.reference,
        "resolution_deg": math.degrees(sky.light.beam.shape[1]),
        "step_noise": float((noise.factors / weights.sqrt()).median()),
        "noise_over_thermal": float(noise.factors.median()),
        "image_noise": noise.scatter,
        "systematic_noise": noise.systematic,
        "slow_drift": noise.drift,
        "channels": len(sky.store.frequencies),
        "shared_gain_error": noise.gains.shared,
        "changing_gain_error": noise.gains.changing,
        "rejected_share": sky.store.rejected + sky.weigher.rejected,
        "search_pixels": sky.light.raster.side,
        "searched_share": sky.light.share,
        "steady_pixels": int(sky.pixels.count_nonzero()),
        "false_alarm": None if options.given_threshold else options.false_alarm or FALSE_ALARM,
    }


def _doubts(sky: SkyFit, noise: _Noise, misfit: str | None, options: Options) -> list[str]:
    """The reasons not to take the film at its word."""
    excess = noise.scatter / sky.residual()[1]
    doubts = {
        f"the sky that was found does not fit the catalogue: {misfit}": misfit is not None,
        "no source stands out; if there should be some, the data are not calibrated or the field is too small": (
            not sky.points.size
        ),
        f"the residuals show gain errors that change a flux by about {noise.gains.shared:.0%}; calibrate the data, "
        "for instance on sky.skymodel": noise.gains.shared > _UNCALIBRATED,
        f"the residual image is {excess:.0f} times as noisy as the visibilities imply; the calibration is imperfect, "
        "or a bright source lies outside the field": excess > _NOISY and noise.gains.shared <= _UNCALIBRATED,
        f"there are over {options.max_sources} sources (--max-sources); the fainter ones have no light curve": sky.full
        and sky.points.size > 0.8 * options.max_sources,
    }
    return [doubt for doubt, holds in doubts.items() if holds]
