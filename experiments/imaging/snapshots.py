"""Light curves, flares and speed beside WSClean's snapshots, on simulated fields.

python -m experiments.imaging.snapshots [accuracy [ARRAY...]] [coverage] [flares] [speed]
"""

import csv
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

from experiments.imaging import fields, wsclean
from torchkf.imaging import image
from torchkf.imaging.curves.inference import Curve, infer
from torchkf.imaging.curves.processes import Bank

# Field of view in degrees, pixels and channels. The pixels sample every baseline, so WSClean uses them all.
SET_UPS = {"core": (4.0, 256, 30), "lofar": (0.3, 512, 30), "meerkat": (0.3, 512, 4), "vla": (1.0, 384, 16)}
STEPS, SEEDS = 30, 2


def table_curves(path, ra, dec, columns):
    """These columns of sources.csv, (column, step, source), for the listed source nearest to each true one."""
    with path.open() as stream:
        rows = list(csv.DictReader(stream))
    steps = 1 + max(int(row["step"]) for row in rows)
    values = np.array([[float(row[key]) for key in ("ra_deg", "dec_deg", *columns)] for row in rows])
    values = values.reshape(steps, -1, 2 + len(columns))
    apart = np.hypot((values[..., :1] - ra) * np.cos(np.radians(dec)), values[..., 1:2] - dec)
    return np.moveaxis(np.take_along_axis(values, apart.argmin(1)[..., None], 1)[..., 2:], -1, 0), values.shape[1]


def accuracy(folder):
    print("| array | sky | WSClean | each step | filtered | smoothed | over WSClean | coverage | sources |")
    for name in [name for name in SET_UPS if name in sys.argv] or SET_UPS:
        field_of_view, pixels, channels = SET_UPS[name]
        observation, uvw = fields.observe(*fields.ARRAYS[name], steps=STEPS, channels=channels)
        for seed in range(SEEDS):
            rng = np.random.default_rng([seed, channels])
            sky = fields.dozen(STEPS, field_of_view, rng)
            data = fields.write(folder / "field.ms", observation, uvw, sky, rng)
            image(data, folder / "ours", field_of_view=field_of_view, pixels=pixels, overwrite=True, quiet=True)
            ra, dec = sky.ra_dec(observation.phase_centre)
            columns = ("step_flux", "filtered_flux", "flux", "sigma")
            (*ours, sigma), count = table_curves(folder / "ours" / "sources.csv", ra, dec, columns)
            errors = [np.sqrt(np.mean((flux - sky.fluxes) ** 2)) for flux in ours]
            peer = math.nan
            if seed == 0:
                cleaning = ["-niter", 20000, "-mgain", 0.85, "-auto-mask", 4, "-auto-threshold", 1]
                options = ["-intervals-out", STEPS, *cleaning]
                wsclean.timed(wsclean.command(data, folder / "peer", field_of_view, pixels, *options))
                theirs = [wsclean.read_at(folder / f"peer-t{step:04}-image.fits", ra, dec) for step in range(STEPS)]
                peer = np.sqrt(np.mean((np.array(theirs) - sky.fluxes) ** 2))
            covered = np.mean(np.abs(ours[2] - sky.fluxes) < 1.96 * sigma)
            cells = [f"{value:.2f}" for value in (peer, *errors, errors[2] / peer)]
            print("|", name, "|", seed, "|", " | ".join(cells), f"| {covered:.1%} | {count} |", flush=True)


def coverage(_, skies=30):
    """The same curves in plain Gaussian noise, with no imaging: how far a sky's coverage scatters by chance alone."""
    bank, ones, covered = Bank(torch.arange(STEPS).double()), torch.ones(STEPS).double(), []
    for seed in range(skies):
        rng = np.random.default_rng(seed)
        for truth in torch.from_numpy(fields.dozen(STEPS, 1, rng).fluxes.T):
            flux, sigma = infer(Curve(truth + torch.from_numpy(rng.normal(size=STEPS)), ones), bank).smoothed
            covered.append(float(((flux - truth).abs() < 1.96 * sigma).double().mean()))
    covered = np.reshape(covered, (skies, -1))
    each = covered.mean(1)
    print(f"pooled {each.mean():.1%}; a sky: {each.min():.1%} to {each.max():.1%}, standard deviation {each.std():.1%}")
    print(f"under 90 %: {(each < 0.9).sum()}, over 98 %: {(each > 0.98).sum()} of {skies}")
    print("by source:", covered.mean(0).round(3), flush=True)


def flares(folder, runs=10):
    """A flash of 8 standard deviations in one step, at a blank place and on a known source; and none at all."""
    observation, uvw = fields.observe(*fields.ARRAYS["vla"], steps=STEPS, channels=4)
    right, wrong, quiet = np.zeros(2, int), 0, 0
    for seed in range(2 * runs):
        rng = np.random.default_rng(seed)
        fluxes = np.tile([60.0, 30, 20, 15, 12, 10, 8, 6, 5, 4, 3, 0], (STEPS, 1))
        flashes = [(int(rng.integers(1, STEPS)), source) for source in (11, 3)] if seed < runs else []
        for flash in flashes:
            fluxes[flash] += 8
        sky = fields.Sky(fields.scattered(12, 1.0, rng), fluxes)
        film = image(fields.write(folder / "f.ms", observation, uvw, sky, rng), field_of_view=1, pixels=256, quiet=True)
        curves = fields.matched(film, sky, observation.phase_centre, film.stretches[0]["resolution_deg"] / 4)
        true = {curve.number: source for source, curve in enumerate(curves) if curve}
        first = {}
        for row, number in zip(film.sources, film.source_numbers, strict=True):
            if row.significance > 0:
                first.setdefault(true.get(number), row.step)
        reported = {(step, source) for source, step in first.items()}
        wrong += len(reported - set(flashes))
        if flashes:
            right += [flash in reported for flash in flashes]
        else:
            quiet += not reported and not any(curve.variability.variable for curve in film.light_curves)
    print(f"of {runs} flashes at their step and place: {right[0]} new, {right[1]} on a known source")
    print(f"false reports: {wrong}; steady runs with no flare and no variable source: {quiet} of {runs}")
    print(film.stretches[0]["thresholds"], flush=True)


def speed(folder):
    """Whole commands. WSClean cleans in the image alone, with no major cycle, which is its quickest way.

    It is stopped once it has had a fifth more time than torchkf took, unless ``whole`` is among the arguments.
    """
    for steps in (50, 200):
        rng = np.random.default_rng(0)
        observation, uvw = fields.observe(*fields.ARRAYS["lofar"], steps=steps, channels=30)
        data = fields.write(folder / "long.ms", observation, uvw, fields.dozen(steps, 3, rng), rng)
        ours = [sys.executable, "-m", "torchkf", "image", data, "--field-of-view", 3, "--pixels", 1024]
        commands = {"torchkf": [*ours, "-o", folder / "ours", "--overwrite", "--quiet"]}
        if steps == 200:
            cleaning = ["-intervals-out", steps, "-niter", 1000, "-auto-threshold", 5]
            commands["WSClean"] = wsclean.command(data, folder / "peer", 3, 1024, *cleaning)
        limit = None
        for name, command in commands.items():
            seconds, wall, memory = wsclean.timed(command, limit)
            done = steps if name == "torchkf" else len(list(folder.glob("peer-t*-image.fits")))
            print(f"| {name} | {done} of {steps} steps | {seconds:.0f} s | {wall:.0f} s wall | {memory:.2f} GB |")
            limit = None if "whole" in sys.argv else 1.2 * seconds
            for path in folder.rglob("*.fits"):
                path.unlink()
            sys.stdout.flush()


if __name__ == "__main__":
    for part in (accuracy, coverage, flares, speed):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
