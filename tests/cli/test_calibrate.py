import inspect
import json
import shutil

import numpy as np
import pytest
import torch

from tests.radio.io import sets
from tests.radio.solver.cases import rms
from torchkf.cli import calibrate as command
from torchkf.cli.main import main
from torchkf.radio import MeasurementEquation, Scenario, calibrate, simulate
from torchkf.radio.io import MeasurementSet, read_h5parm


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulation")
    return folder, simulate(
        Scenario(stations=6, channels=12, steps=5, snr=30, effects="clock,tec"), output=folder, quiet=True
    )


@pytest.fixture
def here(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made[0], tmp_path / "copy"))
    return tmp_path / "copy"


def run(*more, data=("simulation.ms",)):
    return main(["calibrate", *map(str, data), "--sky", "sky.skymodel", "--solve", "clock,tec", "-o", "out.h5", *more])


def clocks(paths):
    return calibrate(paths, "sky.skymodel", "clock,tec", quiet=True).values["clock"]


def test_solutions_summary_and_columns(made, here, capsys):
    before, simulation = sets.edit(here / "simulation.ms").getcol("DATA"), made[1]
    assert run("--summary", "run.json", "--corrected-column", "CORRECTED_DATA", "--residual-column", "RESIDUAL") == 0
    assert "locked: 5 steps" in capsys.readouterr().err
    summary, table = json.loads((here / "run.json").read_text()), read_h5parm("out.h5")["clock"]
    assert summary["locked"] is True
    assert summary["reduced_chi2_after"] < 1.1 < 100 < summary["reduced_chi2_before"]
    assert (summary["steps"], summary["seconds"] > 0) == (5, True)
    assert ((table.values - simulation.values["clock"]).abs() <= 4 * table.sigmas).all()
    sky = MeasurementEquation(simulation.observation, simulation.sky)
    with MeasurementSet("simulation.ms", column="CORRECTED_DATA", model_column="RESIDUAL") as data:
        for step in data:
            assert rms(step.data - sky({}, step.uvw)) == pytest.approx(simulation.noise, rel=0.1)
            assert rms(step.model) == pytest.approx(simulation.noise, rel=0.1)
    assert np.array_equal(sets.edit(here / "simulation.ms").getcol("DATA"), before)

    for kept in ((), ("-o", "other.h5", "--residual-column", "RESIDUAL")):
        assert run(*kept) == 2
        assert "--overwrite" in capsys.readouterr().err
    assert not (here / "other.h5").exists()
    assert run("--residual-column", "RESIDUAL", "--overwrite", "--quiet") == 0
    assert capsys.readouterr().err == ""


def test_options_come_from_a_file_too(here):
    (here / "run.yaml").write_text(
        "data: simulation.ms\nsky: sky.skymodel\nsolve: [Clock, TEC]\noutput: out.h5\n"
        "no-smooth: true\nclock-sigma: 1e-8\n"
    )
    assert main(["calibrate", "--config", "run.yaml", "--quiet"]) == 0
    expected = calibrate("simulation.ms", "sky.skymodel", "clock,tec", smooth=False, clock_sigma=1e-8, quiet=True)
    assert torch.equal(read_h5parm("out.h5")["clock"].values, expected.values["clock"])


def test_every_argument_of_the_function_has_a_flag():
    flags = {name for group in command._OPTIONS.values() for name in group} | set(command._SWITCHES_OFF)
    always = {"data", "output", "overwrite", "resume", "device", "quiet", "distributed", "beam", "apply"}
    always |= {"field", "scan", "window", "channel", "time", "baseline", "uv_range", "feed"}
    assert flags | always == set(inspect.signature(calibrate).parameters)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (("--solve", "clok"), "did you mean 'clock'"),
        (("--model-column", "MODEL_DATA"), "not both"),
        (("--corrected-column", "DATA", "--overwrite"), "DATA"),
        (("--corrected-column", "A", "--residual-column", "A"), "different names"),
        (("-o", "sky.skymodel", "--overwrite"), "an input"),
        (("-o", "simulation.ms/table.dat", "--overwrite"), "an input"),
        (("--summary", "out.h5"), "another output"),
        (("--sky", "truth.h5"), "truth.h5"),
        (("--checkpoint", "truth.h5"), "truth.h5"),
        (("--smoth",), "--smoth"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(here, capsys, more, message):
    assert run(*more) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (here / "out.h5").exists()


def test_all_flagged_is_an_error(here, capsys):
    sets.change(here / "simulation.ms", "FLAG", slice(None), True)
    assert run("--quiet") == 2
    assert "flagged" in capsys.readouterr().err


def test_the_arrangement_of_the_files_does_not_matter(made, here):
    simulation, path = made[1], here / "simulation.ms"
    expected = clocks(path)
    parts = [
        sets.write(here / f"{n}.ms", simulation.observation, list(simulation), band)
        for n, band in enumerate((slice(7, None), [6, 5, 4], slice(4)))
    ]
    sets.turn_round(path, np.arange(0, 75, 3))
    shuffled = sets.with_rows(path, np.random.default_rng(0).permutation(75))
    for paths in (parts, shuffled):
        torch.testing.assert_close(clocks(paths), expected, rtol=0, atol=1e-16)


def test_missing_rows_equal_flagged_rows(here):
    path = here / "simulation.ms"
    gone = np.isin(np.arange(75), [*range(15, 20), *range(30, 35), 62, 70])
    without = sets.with_rows(path, np.flatnonzero(~gone))
    sets.change(path, "FLAG", gone, True)
    torch.testing.assert_close(clocks(without), clocks(path), rtol=0, atol=1e-14)
