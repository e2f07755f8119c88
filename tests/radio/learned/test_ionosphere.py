from pathlib import Path

import pytest
import torch

import torchkf
from torchkf.learn import FilterModule, load_weights, save_weights
from torchkf.models.learnable import RecurrentEvolution
from torchkf.radio import Calibrator, Scenario, simulate
from torchkf.radio.learned import IonosphereData, Weather, ionosphere_filter
from torchkf.radio.learned.evolution import attach_ionosphere
from torchkf.radio.learned.ionosphere import random_layout, simulate_tec
from torchkf.radio.learned.modes import array_modes
from torchkf.radio.solver.terms import build_terms

CHECKPOINT = Path(__file__).parent / "fixtures" / "ionosphere.ckpt"


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def test_turbulence_has_the_kolmogorov_structure_function():
    ground = torch.tensor([[0, 0], [2e3, 0], [0, 10e3]], dtype=torch.float64)
    weather, generator = Weather(waves=0, diffractive_scale=(10e3, 10e3)), seeded()
    tec = torch.cat([simulate_tec(ground, 3e3 * torch.arange(20.0), weather, generator=generator) for _ in range(100)])
    variance = (8.44797245e9 / 150e6 * (tec[:, 1:] - tec[:, :1])).square().mean(0)
    assert variance[1] == pytest.approx(1, rel=0.1)
    assert 5**1.4 < variance[1] / variance[0] < 5 ** (5 / 3)  # the outer scale flattens the law a little


def test_a_wave_has_its_amplitude_and_period():
    weather = Weather(waves=1, wave_amplitude=(0.2, 0.2), wave_period=(600, 600), diffractive_scale=(1e9, 1e9))
    quiet = Weather(**vars(weather) | {"wave_amplitude": (0.1, 0.1)})
    ground, times = torch.zeros(1, 2, dtype=torch.float64), 10 * torch.arange(120.0)
    wave = simulate_tec(ground, times, weather, generator=seeded()) - simulate_tec(
        ground, times, quiet, generator=seeded()
    )
    torch.testing.assert_close(wave[:60], wave[60:])
    assert wave.square().mean() == pytest.approx(0.1**2 / 2)


def test_modes_do_not_depend_on_the_frame_or_the_order_of_stations():
    ground = random_layout(9, seeded())
    turned = torch.nn.functional.pad(ground, (0, 1)) @ torch.linalg.qr(torch.rand(3, 3, generator=seeded()).double()).Q
    first, second = array_modes(ground), array_modes((turned + 6e6).flip(0))
    torch.testing.assert_close(first.descriptors, second.descriptors, atol=1e-5, rtol=0)
    torch.testing.assert_close(first.patterns @ first.patterns.mT, torch.eye(9).double() - 1 / 9)


def test_a_small_array_gives_the_modes_that_it_has():
    assert IonosphereData(stations=(4, 6), sequences=(3, 1, 1), steps=5).sequences("train").y.shape == (3, 3, 5, 1)


def test_the_trained_evolution_beats_its_twin_on_new_sequences():
    batch = IonosphereData(sequences=(1, 1, 24), steps=80, seed=77).sequences("test")
    module = FilterModule(ionosphere_filter(), loss="state_likelihood", burn_in=20).requires_grad_(False)
    untrained = module(batch).report()
    load_weights(module.filter, CHECKPOINT)
    trained = module(batch).report()
    assert trained["mse_db"] < untrained["mse_db"] - 2
    assert 0.9 < trained["coverage"] < 0.99


def test_the_choice_of_reference_station_changes_nothing():
    ground, times = random_layout(5, seeded()), 6 * torch.arange(30.0).double()
    y = simulate_tec(ground, times, generator=seeded()) + 0.003 * torch.randn(30, 5, generator=seeded())

    def solve(reference):
        others = torch.arange(5) != reference
        shared = torch.eye(4).double() + 1
        model = torchkf.StateSpaceModel(1.0, torch.eye(4, 8).double(), 0.0, 0.003**2 * shared)
        model = attach_ionosphere(
            model, CHECKPOINT, values=range(4), rates=range(4, 8), positions=ground, reference=reference
        )
        prior = torchkf.Gaussian(y.new_zeros(8), torch.block_diag(shared, 1e-6 * shared))
        relative = torch.zeros_like(y)
        relative[:, others] = torchkf.KalmanFilter(model)(
            (y - y[:, reference, None])[:, others], prior, times=times
        ).mean[:, :4]
        return relative - relative[:, :1]

    torch.testing.assert_close(solve(3), solve(0), atol=1e-6, rtol=0)


@pytest.mark.slow
def test_calibration_with_a_checkpoint_is_more_accurate():
    night = simulate(Scenario(stations=40, channels=6, effects="tec", snr=0.3, steps=60, correlations=1))
    ground = night.observation.positions - night.observation.positions[0]
    ground = ground @ torch.linalg.svd(ground).Vh[:2].mT
    tec = simulate_tec(ground, night.observation.times, generator=seeded())
    night.values["tec"] = tec = tec - tec[:, :1]
    with Calibrator(night.observation, night.sky, build_terms("tec")) as calibrator:
        for step in night.steps():
            calibrator.feed(step)
        plain, stored, shipped = (
            (calibrator.finish(**options).values["tec"] - tec).square().mean()
            for options in ({}, {"checkpoint": CHECKPOINT}, {"dynamics": "learned"})
        )
    independent = 1.077e-6  # the error of the first release's default, which knew no correlation between stations
    assert max(stored, shipped) < min(0.9 * plain, 0.72 * independent)


def test_an_evolution_of_something_else_is_refused(tmp_path):
    save_weights(RecurrentEvolution(), tmp_path / "pixels.ckpt")
    model = torchkf.StateSpaceModel(1.0, 1.0, 1.0, 1.0)
    with pytest.raises(torchkf.InputError, match=r"pixels\.ckpt was not trained for the ionosphere"):
        attach_ionosphere(model, tmp_path / "pixels.ckpt", values=[0], rates=[1], positions=torch.eye(2))
