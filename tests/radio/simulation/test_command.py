from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.radio.io.sets import digests
from torchkf._support.errors import InputError
from torchkf.cli import simulate as command
from torchkf.cli.main import main
from torchkf.radio import MeasurementEquation, Scenario, SkyModel, simulate
from torchkf.radio.io import MeasurementSet, read_h5parm, read_sky_model

FLAGS = ["--stations", "4", "--channels", "5", "--steps", "3", "--quiet"]


@pytest.mark.parametrize("files", [1, 3])
def test_files_hold_the_simulation(tmp_path, files):
    assert main(["simulate", "-o", str(tmp_path), "--files", str(files), "--flagged", "0.2", "--tensors", *FLAGS]) == 0
    simulation = simulate(Scenario(stations=4, channels=5, steps=3, flagged=0.2))
    tensors = simulation.tensors()
    with MeasurementSet(list(tmp_path.glob("*.ms"))) as source:
        assert len(source.paths) == files
        for name in ("data", "weight", "uvw"):
            assert torch.equal(torch.stack([getattr(step, name) for step in source]), tensors[name])
    assert torch.equal(read_h5parm(tmp_path / "truth.h5")["clock"].values, tensors["clock"])
    with np.load(tmp_path / "tensors.npz") as stored:
        assert all(np.array_equal(stored[name], values) for name, values in tensors.items())


def test_the_written_sky_predicts_the_written_data(tmp_path):
    (tmp_path / "run.yaml").write_text("effects: none\nsnr: inf\nlow-frequency: 3e7\n")
    assert main(["simulate", "-o", str(tmp_path), "--config", str(tmp_path / "run.yaml"), *FLAGS]) == 0
    with MeasurementSet(tmp_path / "simulation.ms") as source:
        step, equation = (
            next(iter(source)),
            MeasurementEquation(source.observation, read_sky_model(tmp_path / "sky.skymodel")),
        )
    assert source.observation.frequencies[0] == 3e7
    assert (equation({}, step.uvw) - step.data).abs().max() < 1e-5


def test_outputs_are_replaced_only_when_asked(tmp_path, capsys):
    arguments = ["simulate", "-o", str(tmp_path), *FLAGS]
    assert [main(arguments), main(arguments), main([*arguments, "--overwrite"])] == [0, 2, 0]
    assert "simulation.ms exists" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["simulation.ms", "sky.skymodel", "truth.h5"]


def test_a_failure_leaves_all_of_an_earlier_simulation(tmp_path):
    scenario = Scenario(stations=4, channels=5, steps=3)
    simulate(scenario, tmp_path, tensors=True, quiet=True)
    before = digests(tmp_path)
    unwritable = replace(scenario, seed=1, sky=SkyModel.points([1.0], [1.0], [1.0], names=["two\nlines"]))
    with pytest.raises(InputError, match="cannot be written"):
        simulate(unwritable, tmp_path, tensors=True, overwrite=True, quiet=True)
    assert digests(tmp_path) == before
    with pytest.warns(UserWarning, match=r"tensors\.npz is left from another simulation"):
        simulate(scenario, tmp_path, overwrite=True, quiet=True)


def test_every_field_of_a_scenario_is_a_flag():
    assert list(command._SCENARIO) == [field.name for field in fields(Scenario)]


def test_stored_version_1_tensors_open():
    with np.load(Path(__file__).parent / "fixtures" / "version1.npz") as stored:
        assert (stored["format_version"], stored["data"].shape, stored["clock"].shape) == (1, (2, 3, 2, 1), (2, 3))
