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
from torchkf.imaging.curves.ensemble import shared_changes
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
from torchkf.imaging.synthesis.blanks import Blanks, measure_blanks
from torchkf.imaging.synthesis.catalogue import compare, sky_model
from torchkf.imaging.synthesis.errors import GainErrors, gain_errors, gain_variances, noise_factors, step_variance
from torchkf.imaging.synthesis.field import Raster, View
from torchkf.imaging.synthesis.painting import CUBE_PIXELS, choose_raster, cubes, restored, restoring_beam
from torchkf.imaging.synthesis.peaks import ABOVE_HOLES, DISTURBED, SEARCH_SIDE, scatter, weighted_quantile
from torchkf.imaging.synthesis.search import IMAGES_A_STEP, Search
from torchkf.imaging.synthesis.steady import SkyFit
from torchkf.imaging.synthesis.store import MEMORY_BYTES, Store
from torchkf.imaging.synthesis.surroundings import MAX_OUTSIDE
from torchkf.visibilities.sky.model import SkyModel

_SECONDS_TO_1970 = 40587 * 86400.0
MAX_TRANSIENTS, _PRUNINGS = 50, 3
# Past these, the user is told: the image's noise over the thermal, and the gains' effect on a flux.
_NOISY, _UNCALIBRATED = 3.0, 0.05
# Smaller gain errors are mentioned too, if the image is this many times as noisy as it could be.
_IMPROVABLE = 2.0
_LEAST_SHARE, _SMALL_SHARE = 0.01, 0.5


class _Thresholds(NamedTuple):
    """In standard deviations: for a source in the mean image, and in the innovations."""

    steady: float
    new: float


class _NoiseLevels(NamedTuple):
    """``factors`` (step,) on the thermal noise; the mean image's ``scatter``, and the part that is not noise."""

    factors: Tensor
    gains: GainErrors
    scatter: float
    systematic: float
    blanks: Blanks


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
        together = _discount_shared(curves, significance)
        fluxes = torch.cat([_stacked(curves, sky).flux, sky.points.fluxes[:, len(curves) :]], 1)
        sky.fitter.subtract(sky.points._replace(fluxes=fluxes))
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
    facts = _facts(data, sky, noise, options) | {"thresholds": levels, "shared_change": together}
    film.stretches.append(facts | {"fits_catalogue": misfit is None if known else None})
    for doubt in _doubts(sky, noise, misfit, together, options):
        warnings.warn(f"{data.name}: {doubt}", stacklevel=2)
    return film


def _check_size(steps: int, options: Options) -> None:
    pixels, sources = max(options.pixels or 0, SEARCH_SIDE) ** 2, options.max_sources + MAX_TRANSIENTS + MAX_OUTSIDE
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


def _find_sources(sky: SkyFit, options: Options, quiet: bool) -> tuple[_Thresholds, _NoiseLevels]:
    """The steady sky, then what the innovations show, then what that had hidden."""
    steps, rate = len(sky.store), options.false_alarm or FALSE_ALARM
    # Half the false alarms are allowed to new sources, and half to flares of known ones.
    new = options.given_threshold or threshold_for(rate / 2, IMAGES_A_STEP * steps, sky.light.cells)
    steady = min(threshold_for(rate, 1, sky.light.cells), new)
    sky.grow(steady, new, options.max_sources)
    sky.deepen()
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
    blanks = measure_blanks(search.runs, factors, sky.store, sky.light)
    sky.relocate()
    # False sources take up some of the scatter, which returns when they are dropped.
    for _ in range(_PRUNINGS):
        image, thermal = sky.residual()
        spread = max(scatter(image, sky.on_sky), thermal)
        holes = ABOVE_HOLES * sky.deepest_hole() if sky.disturbance() > DISTURBED else 0.0
        # A run of steps shares the steady sidelobes as well as those that drift.
        lasting = math.sqrt(blanks.drift**2 + max(spread**2 - (factor * thermal) ** 2, 0) * (holes > 0))
        if not sky.prune(
            steady * max(spread / thermal / factor, 1), 0.95 * new, factors, holes, blanks._replace(drift=lasting)
        ):
            break
    sky.refit(sky.points, passes=6, reweigh=False)
    sky.sort()
    image, thermal = sky.residual()
    spread, expected = scatter(image, sky.on_sky), thermal * float(factors.square().mean().sqrt())
    clear = spread > expected * (1 + 3 / math.sqrt(min(sky.light.beam.number_in(raster), 30_000)))
    systematic = math.sqrt(spread**2 - expected**2) if clear else 0.0
    gains = gain_errors(sky.store, factors)
    return _Thresholds(steady, new), _NoiseLevels(factors, gains, spread, systematic, blanks)


def _light_curves(
    sky: SkyFit, noise: _NoiseLevels, options: Options, quiet: bool
) -> tuple[list[LightCurve], Tensor, float]:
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
    count, lasting = int((~sky.outside).sum()), max(noise.blanks.drift, noise.systematic)
    curves, significance, sigmas = [], torch.zeros_like(errors[:, :count]), sigmas * noise.factors.median()
    anywhere = sky.light.raster.width / 2
    for k in track(range(count), "smoothing", total=count, quiet=quiet):
        measured = Curve(fluxes.measured[:, k] + beneath[k], errors[:, k])
        inferred = infer(measured, bank)
        measures = variability(
            measured, inferred.log_odds, rate / count, math.sqrt(changing[:, k].median() + lasting**2)
        )
        level, limits = measured.flux.median(), noise.blanks.limits[1]
        if noise.blanks.passed(inferred.smoothed.flux - level, 2 * inferred.smoothed.sigma):
            clear = (measured.flux - level > limits) | (limits == 0)
            significance[:, k] = outbursts(measured, inferred, threshold) * clear
        else:
            measures = measures._replace(variable=False)
        curve = LightCurve(
            number=k,
            name="",
            steps=steps,
            ra_deg=ra[k].expand(len(steps)),
            dec_deg=dec[k].expand(len(steps)),
            measured=measured,
            filtered=inferred.filtered,
            smoothed=inferred.smoothed,
            systematic=math.sqrt(lasting**2 + shared[k]),
            variability=measures,
            position_sigma_deg=math.degrees(sigmas[k, :2].square().mean().sqrt().clamp(max=anywhere)),
        )
        if points.spectra.shape[1]:
            curve.spectral_index, curve.spectral_index_sigma = float(points.spectra[k, 0]), float(sigmas[k, 2])
        curves.append(curve)
    return curves, significance, threshold


def _discount_shared(curves: Sequence[LightCurve], significance: Tensor) -> float:
    """Take back the verdicts on changes that all the sources share. Returns their rms, as a share of the flux."""
    shared = shared_changes(curves)
    for k in shared:
        curves[k].variability, significance[:, k] = curves[k].variability._replace(variable=False), 0
    share = shared[min(shared)] if shared else 0.0
    for curve in curves:
        curve.systematic = math.hypot(curve.systematic, share * curve.variability.mean)
    return share


def _stacked(curves: Sequence[LightCurve], sky: SkyFit) -> Curve:
    """The smoothed curves (step, source) of the point sources alone, without the pixels beneath them."""
    if not curves:
        return Curve(sky.points.fluxes[:, :0], sky.points.fluxes[:, :0])
    flux, sigma = (torch.stack(part, 1) for part in zip(*(curve.smoothed for curve in curves), strict=True))
    return Curve(flux - sky.under_sources()[: len(curves)], sigma)


def _assemble(
    sky: SkyFit, raster: Raster, maps: dict[str, Tensor], curves: list[LightCurve], noise: _NoiseLevels
) -> Film:
    observation, points = sky.store.observation, sky.points
    times, beam = observation.times - _SECONDS_TO_1970, restoring_beam(raster, sky.sample)
    pixels, brightness = sky.light.raster.cosines(sky.pixels.nonzero()), sky.pixels[sky.pixels != 0].double()
    steady, levels = restored(maps["residual"], raster, beam, pixels, brightness), sky.fitted.fluxes.level
    widths, smoothed = torch.full_like(times, torch.nan), times.new_full((2, len(times), len(curves)), torch.nan)
    widths[sky.store.numbers], smoothed[:, sky.store.numbers] = beam.shape[0], torch.stack(_stacked(curves, sky))
    each = math.ceil(len(times) / max(CUBE_PIXELS // raster.side**2, 1))
    spread = scatter(maps["residual"], raster.on_sky) or noise.scatter
    images, sigmas = cubes(steady, spread, raster, beam, points.cosines[: len(curves)], Curve(*smoothed), each)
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


def _facts(data: Opened, sky: SkyFit, noise: _NoiseLevels, options: Options) -> dict[str, Any]:
    thermal = noise.factors.new_tensor([sky.noise_of([step]) for step in range(len(sky.store))])
    return {
        "first_step": 0,
        "input": data.name,
        "column": data.column,
        "steps": len(sky.store.observation.times),
        "steps_with_data": len(sky.store),
        "frequency_hz": sky.fitter.reference,
        "resolution_deg": math.degrees(sky.light.beam.shape[1]),
        "step_noise": float((noise.factors * thermal).median()),
        "noise_over_thermal": float(noise.factors.median()),
        "image_noise": noise.scatter,
        "systematic_noise": noise.systematic,
        "slow_drift": noise.blanks.drift,
        "least_change": float(noise.blanks.limits[max(noise.blanks.limits)].median()),
        "swamped_steps": [sky.store.numbers[step] for step in noise.blanks.swamped],
        "channels": len(sky.store.frequencies),
        "shared_gain_error": noise.gains.shared,
        "changing_gain_error": noise.gains.changing,
        "rejected_share": sky.store.rejected + sky.weigher.rejected,
        "weight_exponent": sky.weigher.trust,
        "search_pixels": sky.light.raster.side,
        "searched_share": sky.light.share,
        "steady_pixels": int(sky.pixels.count_nonzero()),
        "outside_sources": _outside_sources(sky),
        "false_alarm": None if options.given_threshold else options.false_alarm or FALSE_ALARM,
    }


def _outside_sources(sky: SkyFit) -> list[dict[str, float]]:
    places = to_equatorial(sky.light.raster.directions(sky.points.cosines))
    table = torch.stack([*places, sky.fitted.fluxes.level, sky.points.fluxes.amax(0)], 1)[sky.outside]
    return [dict(zip(("ra_deg", "dec_deg", "mean_flux", "peak_flux"), row, strict=True)) for row in table.tolist()]


def _doubts(sky: SkyFit, noise: _NoiseLevels, misfit: str | None, together: float, options: Options) -> list[str]:
    """The reasons not to take the film at its word."""
    store, excess, swamped = sky.store, sky.disturbance(), noise.blanks.swamped
    lost = (sky.fitted.sigmas[:, 0].isinf() & ~sky.outside).nonzero()[:, 0].tolist()
    brightest = max(sky.fitted.fluxes.level.tolist(), default=0.0)
    miscalibrated = noise.gains.shared > _UNCALIBRATED or (
        excess > _IMPROVABLE and max(noise.gains.shared, noise.gains.changing) * brightest > noise.scatter
    )
    doubts = {
        f"the sky that was found does not fit the catalogue: {misfit}": misfit is not None,
        "no source stands out; if there should be some, the data are not calibrated or the field is too small": (
            bool(sky.outside.all())
        ),
        f"the sources change together by {together:.1%} rms, which is taken for an error of the flux scale. It stays "
        "in the light curves, but makes no source variable": together > 0,
        f"the residuals show gain errors that change a flux by about {noise.gains.shared:.1%}, and the image is "
        f"{excess:.1f} times as noisy as it could be; calibrate the data, for instance on sky.skymodel": miscalibrated,
        f"{store.one_handed} of the {len(store)} steps have mostly one hand, so a polarised source changes there": (
            0 < store.one_handed < len(store)
        ),
        f"the residual image is {excess:.0f} times as noisy as the visibilities imply; the calibration is imperfect, "
        "or there is bright emission that the model lacks": excess > _NOISY and not miscalibrated,
        f"{len(swamped)} of the {len(store)} steps hold far more than noise and the sources that were found, perhaps "
        "interference or something that moves, so only large changes are reported there; summary.json lists them": (
            bool(swamped) and excess <= _NOISY and not miscalibrated
        ),
        f"the baselines that saw source {', '.join(map(str, lost))} lie on a line, so the position is known along one "
        "axis only": bool(lost),
        f"there are over {options.max_sources} sources (--max-sources); the fainter ones have no light curve": sky.full
        and sky.points.size > 0.8 * options.max_sources,
    }
    return [doubt for doubt, holds in doubts.items() if holds]
