"""LOFAR station fluxes beside least squares for each step, scored on baselines that neither has seen.

Also whether antenna positions, a trained evolution or a wrong catalogue make a difference.
"""

import math
import warnings
from dataclasses import dataclass, replace

import torch

from experiments.common import data_folder, markdown_table, settings
from experiments.imaging.real import lofar_recordings
from torchkf.imaging import Recording, image, read_recordings, simulate_covariances, steering_vectors
from torchkf.imaging.geometry import from_horizontal
from torchkf.imaging.pipeline.conditioning import _flagged, prepare
from torchkf.imaging.pipeline.gains import apply_gains, average
from torchkf.imaging.sky.peaks import PeakFinder


@dataclass
class Settings:
    """``checkpoint`` is an evolution trained with configs/imaging/evolution.yaml."""

    checkpoint: str | None = None
    pixels: int = 24
    parts: tuple[str, ...] = ("fluxes", "evolution", "catalogues")
    data: str | None = None


def split(recording):
    """The recording, calibrated on three quarters of its baselines and with only those; and the other quarter."""
    antennas = torch.arange(len(recording.positions))
    left_out = ((antennas[:, None] + antennas) % 4 == 0).fill_diagonal_(False)
    finder = PeakFinder(recording.positions / recording.wavelength, min_baseline=recording.min_baseline)
    seen = replace(recording, covariance=recording.covariance.masked_fill(left_out, torch.nan))
    gains = prepare(seen, finder, "auto").calibration.gains
    whole = apply_gains(_flagged(recording)[0], gains)
    kept = replace(recording, covariance=whole.masked_fill(left_out, torch.nan), gains=None, equalise=False)
    return kept, average(whole, 1).masked_fill(~left_out, torch.nan), finder


def steady_sources(film):
    """Directions (step, source, 3) and the tracker's flux of the sources listed at every step, and their curves."""
    rows = {}
    for number, source in zip(film.source_numbers, film.sources, strict=True):
        rows.setdefault(number, []).append(source[1:4])
    curves = [curve for curve in film.light_curves if len(rows[curve.number]) == len(film.times)]
    table = torch.tensor([rows[curve.number] for curve in curves], dtype=torch.float64).transpose(0, 1)
    return from_horizontal(table[..., 0], table[..., 1]), table[..., 2], curves


def least_squares(film, finder, matrices, curves):
    """Each step's fluxes (step, source) of these curves, fitted together with all that is listed at the step."""
    fluxes = []
    for step, matrix in enumerate(matrices):
        listed = {n: row[1:3] for n, row in zip(film.source_numbers, film.sources, strict=True) if row.step == step}
        fitted = finder.fluxes(matrix, from_horizontal(*torch.tensor(list(listed.values()), dtype=torch.float64).T))
        fluxes.append(fitted[[list(listed).index(curve.number) for curve in curves]])
    return torch.stack(fluxes)


def moved_antennas(finder, kept, unseen, directions, fluxes):
    """The misfit left on the unseen baselines by fitted positions and phases, over that by phases; and the shifts."""
    steering = steering_vectors(finder.positions, directions)
    parts = steering[:, None] * steering.conj() * fluxes
    eye = torch.eye(len(steering), dtype=torch.float64)
    slopes = 1j * parts @ torch.cat([torch.ones_like(directions[:, :1]), math.tau * directions[:, :2]], 1).to(parts)
    design, misfits = (slopes[..., None] * (eye[:, None] - eye)[:, :, None]).flatten(2), []
    for columns in (len(eye), 3 * len(eye)):
        rows, part = finder.weights(kept) > 0, design[..., :columns]
        A, b = torch.view_as_real(part[rows]).mT.flatten(0, 1), torch.view_as_real((kept - parts.sum(-1))[rows])
        fit = torch.linalg.pinv(A, rtol=1e-3) @ b.flatten()
        misfits.append(float(finder.masked(unseen - parts.sum(-1) - part @ fit.to(part)).norm()))
    return misfits[1] / misfits[0], float(fit[len(eye) :].std())


def fluxes(config):
    rows, options = [], []
    for name, recording in lofar_recordings(data_folder(config.data)).items():
        if "no table" in name:
            continue
        kept, unseen, finder = split(recording)
        film = image(kept, gains="none", pixels=config.pixels, quiet=True)
        directions, tracked, curves = steady_sources(film)
        truth, seen = least_squares(film, finder, unseen, curves), average(kept.covariance, 1)
        plain = least_squares(film, finder, seen, curves)
        smoothed, sigma = (torch.stack([c.smoothed.flux for c in curves], 1), curves[-1].measured.sigma.median())
        errors = [(flux - truth) / sigma for flux in (plain, tracked, smoothed)]
        changing = [float(error.std(0).square().mean().sqrt()) if len(error) > 1 else math.nan for error in errors]
        chi2 = float(torch.tensor([curve.variability.reduced_chi2 for curve in curves]).median())
        systematic = float(torch.tensor([curve.systematic for curve in curves]).median() / sigma)
        totals = [float(error.square().mean().sqrt()) for error in errors]
        rows.append([name, len(curves), *totals, *changing, chi2, systematic])
        ratio, shift = moved_antennas(finder, seen[0], unseen[0], directions[0], plain[0])
        options.append([name, ratio, shift * recording.wavelength])
        if config.checkpoint and len(film.times) > 1:
            scores = []
            trained = image(kept, gains="none", pixels=config.pixels, checkpoint=config.checkpoint, quiet=True)
            for other in (film, trained):
                _, tracked, curves = steady_sources(other)
                scores.append((tracked - least_squares(other, finder, unseen, curves)).std(0).square().mean().sqrt())
            options[-1].append(float(scores[1] / scores[0]))
        else:
            options[-1].append(math.nan)
    methods = ["least squares", "tracker", "smoothed"]
    heads = [f"{kind}: {method}" for kind in ("whole", "changing") for method in methods]
    print(markdown_table(["data", "sources", *heads, "reduced chi-square", "systematic"], rows))
    print(markdown_table(["data", "misfit with positions", "shift (m)", "error with the evolution"], options))


def evolution(config, steps=60):
    """The tracker's errors in a simulated film, with the trained evolution and without, and those of the smoother."""
    if not config.checkpoint:
        return
    seed, t = torch.Generator().manual_seed(0), torch.arange(steps).double()
    positions = 1.5 * torch.randn(20, 3, dtype=torch.float64, generator=seed) * torch.tensor([1.0, 1.0, 0.0])
    directions = from_horizontal(*torch.tensor([[20.0, 110, 200, 290], [60, 45, 70, 50]]).double())
    swings = torch.stack([0 * t, 0 * t, (t / 4).sin(), (t / 9).cos()], 1)
    powers = torch.tensor([0.01, 0.004, 0.01, 0.004]) * (1 + 0.2 * swings)
    matrices = simulate_covariances(steering_vectors(positions, directions), powers, 50_000, generator=seed)
    recording = Recording(covariance=matrices[:, None], positions=positions, frequency=299_792_458.0, times=t)
    rows = []
    for name, checkpoint in (("random walk", None), ("trained", config.checkpoint)):
        found, tracked, curves = steady_sources(image(recording, pixels=12, checkpoint=checkpoint, quiet=True))
        order = (directions @ found[-1].T).argmax(1)
        smoothed = torch.stack([curve.smoothed.flux for curve in curves], 1)
        for kind, flux in (("tracker", tracked), ("smoothed", smoothed)):
            errors = (flux[:, order] - powers) / curves[0].measured.sigma.median()
            rows.append([name, kind, *(float(part.square().mean().sqrt()) for part in errors.split(2, 1))])
    print(markdown_table(["evolution", "flux", "steady sources", "swinging sources"], rows), flush=True)


def wrong_skies(data):
    """Observed recordings that are described wrongly, and the two as they should be."""
    path = next((data / "lofar_cs501").glob("*130807*"))
    lofar = read_recordings(path, station="CS501", antenna_set="LBA_OUTER")[0].steps(0, 2)
    tart = read_recordings(next((data / "tart_mauritius_2026").glob("*.hdf")))[0].steps(0, 2)
    yield from {"CS501": lofar, "TART": tart}.items()
    for hours in (0.5, 1, 2, 4):
        yield f"CS501, {hours} h late", replace(lofar, times=lofar.times + 3600 * hours)
    yield "CS501, frequency 20 % high", replace(lofar, frequency=1.2 * lofar.frequency)
    yield "CS501, conjugated", replace(lofar, covariance=lofar.covariance.conj().resolve_conj())
    yield "CS501, antennas in reverse", replace(lofar, positions=lofar.positions.flip(0))
    for degrees in (10, 40, 180):
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        turn = torch.tensor([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]], dtype=torch.float64)
        lists = tuple(each._replace(directions=each.directions @ turn) for each in tart.source_lists)
        yield f"TART, list turned {degrees} degrees", replace(tart, source_lists=lists)
    yield "TART, east for west", replace(tart, positions=tart.positions * torch.tensor([-1.0, 1, 1]))
    yield "TART, frequency 20 % high", replace(tart, frequency=1.2 * tart.frequency)


def catalogues(config):
    for name, recording in wrong_skies(data_folder(config.data)):
        facts = image(recording, gains="solve", pixels=20, quiet=True).stretches[0]
        print(f"{name}: {facts['doubt']}", flush=True)


if __name__ == "__main__":
    chosen = settings(Settings, __file__)
    warnings.simplefilter("ignore", UserWarning)
    for part in (fluxes, evolution, catalogues):
        if part.__name__ in chosen.parts:
            part(chosen)
