import csv
import errno
import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from tests.imaging import skies
from torchkf.cli.main import main
from torchkf.imaging import image, write_npz
from torchkf.imaging.io import products
from torchkf.imaging.sky.catalogue import Catalogue

POSITIONS, STAR = skies.layout(), (320.0, 20.0)
FILES = ["sky.fits", "sky.gif", "sky.png", "sources.csv", "summary.json", "transients.csv", "variability.csv"]
FILES = sorted([*FILES, "sky.skymodel", "light_curves.png", "mean.fits", "dirty.fits", "residual.fits", "beam.fits"])


def star_recording(interval, **fields):
    track = skies.horizontal(*STAR, skies.START + interval * np.arange(3))
    covariance = skies.matrices(POSITIONS, [(*track, 0.05), (300.0, 40.0, [0, 0.02, 0])], 3)
    return skies.recording(covariance, POSITIONS, interval=interval, site=skies.SITE, **fields), track


@pytest.fixture
def arguments(tmp_path):
    write_npz(tmp_path / "in.npz", star_recording(1.0, sidereal=False)[0])
    return ["image", str(tmp_path / "in.npz"), "-o", str(tmp_path / "out"), "--pixels", "16", "--quiet"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def centroids(path):
    """World coordinates of each plane's peak."""
    with fits.open(path) as cube:
        wcs = WCS(cube[0].header, fix=False)
        for step, plane in enumerate(np.nan_to_num(cube[0].data)):
            weights = plane * (plane > 0.5 * plane.max())
            row, column = (np.average(index, weights=weights) for index in np.indices(plane.shape))
            yield wcs.pixel_to_world_values(column, row, step)


@pytest.mark.filterwarnings("ignore:.*known sources")
@pytest.mark.slow
def test_world_coordinates_hold_for_every_plane(tmp_path):
    recording, track = star_recording(500.0)
    for frame, expected in (("sky", [STAR] * 3), ("local", np.transpose(track))):
        image(recording, tmp_path / frame, frame=frame, gains="none", pixels=64, rank=200, quiet=True)
        for step, (longitude, latitude, time) in enumerate(centroids(tmp_path / frame / "sky.fits")):
            assert skies.degrees_apart((longitude, latitude), expected[step]) < 0.5
            assert time == pytest.approx(500 * step)


def test_outputs(arguments, tmp_path, capsys):
    assert main(arguments) == 0
    folder = tmp_path / "out"
    assert sorted(path.name for path in folder.iterdir()) == FILES
    assert capsys.readouterr().out.startswith("transient at step 1: azimuth 300")
    assert (
        (folder / "sources.csv").read_text().startswith("step,azimuth_deg,elevation_deg,flux,sigma,time,name,source,")
    )
    (row,) = csv.DictReader((folder / "transients.csv").read_text().splitlines())
    assert (row["step"], row["time"]) == ("1", "2020-11-11T13:08:08.000")
    assert json.loads((folder / "summary.json").read_text())["transient_steps"] == [1]
    with fits.open(folder / "sky.fits") as cube, Image.open(folder / "sky.gif") as animation:
        cube.verify("exception")
        assert cube[0].data.shape == cube["SIGMA"].data.shape == (animation.n_frames, 16, 16)
        assert (np.isnan(cube[0].data) != (cube["SIGMA"].data > 0)).all()


def test_version_1_cube_has_no_card_that_todays_lacks(arguments, tmp_path):
    main(arguments)
    with (
        fits.open(Path(__file__).parent / "fixtures" / "sky_v1.fits") as old,
        fits.open(tmp_path / "out/sky.fits") as new,
    ):
        assert [unit.name for unit in old] == [unit.name for unit in new]
        assert set(old[0].header) <= set(new[0].header)
        assert WCS(old[0].header, fix=False).celestial.wcs.ctype[0] == "RA---SIN"


def test_config_file_and_mistakes(arguments, tmp_path, capsys):
    config = tmp_path / "run.yaml"
    config.write_text(f"inputs: {arguments[1]}\noutput: {tmp_path / 'out'}\npixels: 12\nthreshold: 1e3\nquiet: true\n")
    assert main(["image", "--config", str(config)]) == 0
    assert capsys.readouterr().out == ""
    elsewhere = ["-o", str(tmp_path / "new")]
    for mistake, message in [
        ([], "exists; pass --overwrite"),
        ([*elsewhere, "--pixel", "8"], "--pixel"),
        ([*elsewhere, "--gains", "solved"], "--gains must be one of"),
        ([*elsewhere, "--gains", "solve"], "no known source"),
        ([*elsewhere, "--gains", "stored"], "there are none"),
        ([*elsewhere, "--station", "CS501"], "only to LOFAR XST"),
        ([*elsewhere, "--checkpoint", arguments[1]], "in.npz"),
    ]:
        assert main(arguments + mistake) == 2
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
    assert not (tmp_path / "new").exists()


def test_names_stay_text(tmp_path):
    name, direction = r"=cmd|$\bad{$ 星", torch.from_numpy(skies.unit([300.0], [40.0]))
    recording = star_recording(1.0, source_lists=(Catalogue((name,), direction, skies.START),))[0]
    image(recording, tmp_path, gains="none", pixels=16, quiet=True)
    (row,) = csv.DictReader((tmp_path / "transients.csv").read_text(encoding="utf-8").splitlines())
    assert row["name"] == "'" + name


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_failed_run_leaves_the_earlier_one_whole(arguments, tmp_path, monkeypatch, failure, status):
    def fail(path, film):
        path.write_bytes(b"half")
        raise failure

    (tmp_path / "out").mkdir()
    for name in FILES:
        (tmp_path / "out" / name).write_bytes(b"earlier")
    monkeypatch.setitem(products.WRITERS, "sky.fits", fail)
    assert main([*arguments, "--overwrite"]) == status
    assert contents(tmp_path / "out") == dict.fromkeys(FILES, b"earlier")
    assert len(list((tmp_path / "out").iterdir())) == len(FILES)


@pytest.mark.slow
def test_a_killed_run_leaves_the_earlier_one_whole(arguments, tmp_path):
    script = (
        "import os, signal, sys\n"
        "from torchkf.cli.main import main\n"
        "from torchkf.imaging.io import products\n"
        "products.WRITERS['sources.csv'] = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)\n"
        "main(sys.argv[1:])"
    )
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "summary.json").write_bytes(b"earlier")
    assert subprocess.run([sys.executable, "-c", script, *arguments, "--overwrite"]).returncode == -signal.SIGKILL
    assert contents(tmp_path / "out") == {"summary.json": b"earlier"}
