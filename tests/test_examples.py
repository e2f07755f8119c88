"""Each program in examples/ runs as a user would run it, prints its result and draws the picture in the gallery."""

import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
import torch

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_and_draws_its_picture(example, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(example)])
    dtype = torch.get_default_dtype()
    try:
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(example), run_name="__main__")
    finally:
        torch.set_default_dtype(dtype)
        plt.close("all")
    printed = capsys.readouterr().out.split()
    assert printed
    assert "nan" not in printed
    assert plt.imread(tmp_path / f"{example.stem}.png")[..., :3].std() > 0.05
    assert (ROOT / "docs" / "figures" / "gallery" / f"{example.stem}.png").is_file()
