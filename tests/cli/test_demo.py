import json
from dataclasses import replace

import pytest
from matplotlib.image import imread

from torchkf.cli.main import main
from torchkf.radio.command import demonstration
from torchkf.radio.io import read_h5parm


def test_the_demo_recovers_its_truth(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path), "--quiet"]) == 0
    printed = capsys.readouterr()
    assert printed.out.startswith((tmp_path / "errors.txt").read_text())
    assert not printed.err
    assert json.loads((tmp_path / "summary.json").read_text())["locked"]
    assert imread(tmp_path / "demo.png").std() > 0.05
    found, truth = (read_h5parm(tmp_path / name)["clock"] for name in ("solutions.h5", "truth.h5"))
    error = 1e9 * float((found.values - truth.values)[:, 1:].square().nanmean().sqrt())
    assert error < 0.03
    assert float(printed.out.splitlines()[1].split()[4]) == pytest.approx(error, rel=0.05)


def test_a_bad_device_leaves_no_folder(tmp_path):
    assert main(["demo", "-o", str(tmp_path / "new"), "--device", "abacus"]) == 2
    assert not (tmp_path / "new").exists()


def test_it_replaces_its_own_files_and_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr(demonstration, "SCENARIO", replace(demonstration.SCENARIO, stations=6, steps=8, snr=10.0))
    monkeypatch.setattr(demonstration, "plot_run", lambda *_, **__: None)
    arguments = ["demo", "-o", str(tmp_path), "--quiet"]
    (tmp_path / "solutions.h5").write_text("mine")
    assert main(arguments) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert [main([*arguments, "--overwrite"]), main(arguments)] == [0, 0]
