import math

import pytest
import torch

from torchkf.radio import Scenario, simulate
from torchkf.radio.command.dirty_image import DirtyImage


def test_the_image_is_the_direct_sum_and_shows_a_source_in_its_place():
    simulation = simulate(Scenario(stations=10, channels=4, steps=1, effects="none", snr=math.inf, flagged=0.3))
    step, image = next(iter(simulation)), DirtyImage(0.16, 16, taper=500.0)
    waves = step.uvw[:, None] * simulation.observation.frequencies[:, None] / 299792458
    l, m = 0.03, 0.05
    data = 2 * torch.exp(2j * math.pi * (waves @ waves.new_tensor([l, m, math.sqrt(1 - l**2 - m**2) - 1])))
    image.add(simulation.equation.frame(step.uvw), data[..., None].expand(-1, -1, 4), step.weight)
    assert divmod(int(image.image.argmax()), 16) == (8 + 5, 8 - 3)
    assert float(image.image.max()) == pytest.approx(2, rel=1e-5)
    weight = step.weight[..., 0] * torch.exp(-waves[..., :2].square().sum(-1) / 500**2)
    assert float(image.image[8, 8]) == pytest.approx(float((weight * data.real).sum() / weight.sum()), abs=1e-5)


@pytest.mark.parametrize("taper", [math.inf, 1000.0])
def test_noise_alone_gives_the_thermal_level(taper):
    simulation, image = simulate(Scenario(stations=16, channels=8, steps=2, flagged=0.2)), DirtyImage(0.3, taper=taper)
    for step in simulation:
        image.add(simulation.equation.frame(step.uvw), step.data - simulation.signal(step.step), step.weight)
    assert float(image.image.std()) == pytest.approx(image.thermal_noise, rel=0.08)
