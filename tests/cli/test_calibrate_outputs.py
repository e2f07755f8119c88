import shutil

import pytest
import torch

from tests.radio.solver.cases import rms
from torchkf import InputError
from torchkf.cli.main import main
from torchkf.radio import Scenario, calibrate, simulate
from torchkf.radio.io import MeasurementSet, read_h5parm


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulation")
    simulate(Scenario(stations=6, steps=18, channels=12, effects="gain,clock", clock_drift=0.0), folder, quiet=True)
    return folder


@pytest.fixture
def here(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "run"))


def column(name):
    with MeasurementSet("simulation.ms", column=name) as data:
        return torch.stack([step.data for step in data])


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize("solve", ["gain,clock", "auto"])
@pytest.mark.slow
def test_a_resumed_run_writes_its_own_outputs_again_and_no_one_elses(solve, capsys):
    command = f"calibrate simulation.ms --sky sky.skymodel --solve {solve} -o s.h5 --summary s.json --quiet".split()
    resumed = [*command, "--corrected-column", "C", "--state", "st", "--resume"]
    assert main(resumed) == 0
    first = read_h5parm("s.h5")["phase"].values
    assert main(resumed) == 0
    assert torch.equal(read_h5parm("s.h5")["phase"].values, first)
    calibrate("simulation.ms", "sky.skymodel", "gain,clock", corrected_column="C", overwrite=True, quiet=True)
    assert main(resumed) != 0
    assert "column C exists" in capsys.readouterr().err
    shutil.copy("truth.h5", "s.h5")
    assert main(resumed) != 0
    assert "s.h5 exists" in capsys.readouterr().err


@pytest.mark.usefixtures("here")
def test_every_output_comes_from_the_column_as_it_was():
    with MeasurementSet("simulation.ms") as data, data.write_column("C") as write:
        for step in data:
            write(step.step, step.data)
    options = {"column": "C", "corrected_column": "C", "residual_column": "R", "overwrite": True, "quiet": True}
    calibrate("simulation.ms", "sky.skymodel", "gain,clock", **options)
    assert rms(column("R")) < 0.15 * rms(column("DATA"))


@pytest.mark.usefixtures("here")
def test_solutions_from_a_selection_correct_the_rest():
    options = {"channel": "2~9", "uv_range": ">100m", "corrected_column": "C", "quiet": True}
    calibrate("simulation.ms", "sky.skymodel", "gain,clock", **options)
    again = calibrate("simulation.ms", "sky.skymodel", "gain", column="C", quiet=True)
    assert again.locked
    assert rms(again.solutions["phase"].values) < 0.02


def test_options_that_need_files_are_refused_for_data_in_memory():
    simulation = simulate(Scenario(stations=4, steps=2, channels=4))
    with pytest.raises(InputError, match="need data in files"):
        calibrate(simulation, simulation.sky, scan="1")
