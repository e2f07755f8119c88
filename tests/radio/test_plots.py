from dataclasses import replace

import matplotlib
import pytest

from torchkf.radio import Scenario, calibrate, simulate
from torchkf.radio.command.residual_images import residual_images
from torchkf.radio.simulation.arrays import wsrt_layout

SMALL = Scenario(stations=8, channels=10, steps=6)


def test_the_image_after_calibration_is_thermal_noise():
    simulation = simulate(replace(SMALL, stations=14, effects="clock", gaps=1, gap_steps=2))
    image = residual_images(calibrate(simulation, simulation.sky, "clock", quiet=True), simulation)
    before, after = image.image.square().mean((1, 2)).sqrt() / image.thermal_noise
    assert before > 5
    assert float(after) == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_every_table_gets_a_panel_and_names_stay_text(tmp_path):
    names = (r"$\nonsense{$", "_hidden", "<b>&", "$a$", "E", "F")
    layout = replace(wsrt_layout(), names=names, positions=wsrt_layout().positions[::2][:6])
    simulation = simulate(replace(SMALL, layout=layout, stations=None, effects="gain", snr=30.0))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        calibrate(simulation, simulation.sky, "gain", solve_flux="source0", plot=tmp_path / "page.svg", quiet=True)
    page = (tmp_path / "page.svg").read_text()
    for text in (r"$\nonsense{$<", "_hidden<", "&lt;b&gt;&amp;<", "$a$<", "amplitude, XX", "flux", "residual after"):
        assert f">{text}" in page
