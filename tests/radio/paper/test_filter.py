import math

import pytest
import torch

from torchkf import Gaussian
from torchkf._support.errors import InputError
from torchkf.radio import Scenario, simulate
from torchkf.radio.paper import build_filter
from torchkf.radio.paper.representations import REPRESENTATIONS
from torchkf.radio.state import StateLayout

SMALL = {"stations": 5, "channels": 10, "steps": 12}


def assemble(simulation, rate=1e-8, **options):
    equation, observation = simulation.equation, simulation.observation
    layout = StateLayout(equation.quantities, len(observation.stations), 1, {}, like=observation.frequencies)
    return layout, build_filter(
        equation, layout, noise=1.0, process_noise=torch.full_like(layout.sigma, rate), **options
    )


def true_state(simulation, layout, step=0):
    return layout.pack({name: values[step] for name, values in simulation.values.items()})


def dense_system(simulation, layout, state, y):
    """Whitened real residuals of every correlation, and their Jacobian."""

    def predict(x):
        return (torch.view_as_real(simulation.equation(layout.unpack(x), y.uvw, y.time)) * scale).flatten()

    scale = (2 * y.weight.double()).sqrt()[..., None]
    return (torch.view_as_real(y.data) * scale).flatten() - predict(state), torch.func.jacfwd(predict)(state)


@pytest.mark.parametrize("kind", ["extended", "unscented"])
@pytest.mark.parametrize("effects", ["clock,screen", "gain"])
def test_an_update_minimises_the_regularised_cost(kind, effects):
    """Eq. 24 by dense normal equations, with a prior so narrow that the model is linear."""
    simulation = simulate(Scenario(**SMALL, effects=effects, flagged=0.2))
    layout, kf = assemble(simulation, filter=kind, regularisation=300.0)
    y, mean, variance = next(iter(simulation)), true_state(simulation, layout), 1e-10
    residual, jacobian = dense_system(simulation, layout, mean, y)
    precision = jacobian.T @ jacobian + (300.0**2 + 1 / variance) * torch.eye(layout.size).double()
    shift = torch.linalg.solve(precision, jacobian.T @ residual - 300.0**2 * mean)
    posterior = kf.update(Gaussian(mean, variance), y, time=y.time)
    assert (posterior.mean - mean - shift).norm() < 1e-3 * shift.norm()
    torch.testing.assert_close(posterior.cov @ precision, torch.eye(layout.size).double(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["extended", "unscented"])
@pytest.mark.parametrize("representation", REPRESENTATIONS)
def test_every_representation_finds_a_nearby_clock(kind, representation):
    simulation = simulate(Scenario(**SMALL, effects="clock", clock_sigma=2e-10, clock_drift=0, snr=200, flagged=0.1))
    layout, kf = assemble(simulation, 1e-9, filter=kind, representation=representation)
    prior = Gaussian(torch.zeros_like(layout.sigma), 0.002**2)
    clocks = layout.unpack(kf(list(simulation), prior, times=simulation.observation.times).mean[-1])["clock"]
    truth = simulation.values["clock"][-1]
    assert (clocks - clocks[0] - truth).norm() < 0.1 * truth.norm()


def test_only_the_image_amplitude_pulls_in_a_clock_that_is_turns_away():
    simulation = simulate(Scenario(**SMALL, effects="clock", sources=1, clock_drift=0, clock_sigma=6e-9))
    errors = {}
    for name in ("visibility", "image-amplitude"):
        layout, kf = assemble(simulation, 1e-6, representation=name)
        result = kf(
            list(simulation), Gaussian(torch.zeros_like(layout.sigma), 0.06**2), times=simulation.observation.times
        )
        clocks = layout.unpack(result.mean[-1])["clock"]
        errors[name] = (clocks - clocks[0] - simulation.values["clock"][-1]).abs().max()
    assert errors["image-amplitude"] < 0.5e-9 < 4e-9 < errors["visibility"]


def test_kappa_is_equation_29():
    simulation = simulate(Scenario(**SMALL, effects="clock", clock_drift=3e-11, correlations=1))
    layout, kf = assemble(simulation, 1e-10, filter="extended", adaptive_noise=20.0)
    belief, ratios = Gaussian(true_state(simulation, layout), 1e-8), []
    for y in simulation.steps(0, 4):
        residual, jacobian = dense_system(simulation, layout, belief.mean, y)
        ratios.append(
            float((residual.square().sum() - len(residual)) / torch.trace(jacobian @ belief.cov @ jacobian.T))
        )
        updated = kf.update(belief, y, time=y.time)
        belief = kf.predict(updated, time=y.time, dt=6.0)
    weights = [math.exp(-age / 20) for age in (18, 12, 6, 0)]
    kappa = sum(weight * ratio for weight, ratio in zip(weights, ratios, strict=True)) / sum(weights)
    assert kappa > 10
    assert (belief.variance - updated.variance).tolist() == pytest.approx([kappa * 6e-10] * 5, rel=1e-4)


def test_kappa_has_a_floor():
    simulation = simulate(Scenario(**SMALL, effects="clock", snr=math.inf))
    layout, kf = assemble(simulation, adaptive_noise=20.0)
    y = next(iter(simulation))
    assert kf.update(Gaussian(true_state(simulation, layout), 1e-8), y, time=y.time).memory["kappa"] == 1


@pytest.mark.parametrize(
    "option", [{"representation": "uv"}, {"evolution": "spline"}, {"regularisation": -1.0}, {"adaptive_noise": 0.0}]
)
def test_bad_options_are_refused(option):
    with pytest.raises(InputError, match=next(iter(option)).split("_")[0]):
        assemble(simulate(Scenario(**SMALL)), **option)
