import numpy as np
import pytest
import torch

import torchkf
from tests.learn.systems import KINDS, random_system, simulate
from torchkf.learn import expectation_maximisation, maximum_likelihood

EVERYTHING = ("transition", "observation", "process_noise", "observation_noise", "prior")


def test_reproduces_the_robot_likelihoods(test_data):
    data = {key: torch.tensor(value).double() for key, value in np.load(test_data / "robot" / "robot.npz").items()}
    model = torchkf.StateSpaceModel(
        data["F"], data["H"], 10.0, 10.0, transition_offset=torchkf.PerStep(data["c"]), observation_offset=data["d"]
    )
    fit = expectation_maximisation(model, data["y"], torchkf.Gaussian(data["m0"], data["P0"]), iterations=5)
    torch.testing.assert_close(fit.log_likelihoods, data["em_loglik"][:6], atol=1e-8, rtol=0)


def gappy(kind, batch=(20,), steps=12):
    F, H, Q, R = random_system(2, 3, kind)
    _, y, prior = simulate(F, H, Q, R, batch, steps)
    y[torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.25] = torch.nan
    return torchkf.StateSpaceModel(F, H, Q, R), y, prior


@pytest.mark.parametrize("kind", KINDS)
def test_every_update_raises_the_likelihood(kind):
    model, y, prior = gappy(kind)
    start = torchkf.StateSpaceModel(0.5 * model.transition, model.observation + 0.3, 2.0, 0.5)
    totals = expectation_maximisation(start, y, prior, estimate=EVERYTHING, iterations=10).log_likelihoods.sum(-1)
    assert (totals.diff() > 0).all()
    assert totals[-1] > totals[0] + 50


@pytest.mark.parametrize("kind", KINDS)
def test_the_maximum_of_the_likelihood_is_a_fixed_point(kind):
    model, y, prior = gappy(kind, batch=(60,), steps=6)
    F, H = (torch.nn.Parameter(part.clone()) for part in (model.transition, model.observation))
    free = model.replace(transition=F, observation=H)
    best = maximum_likelihood(torchkf.KalmanFilter(free, compiled=False), y, prior, observation_noise="full").model
    parts = ("transition", "observation", "observation_noise")
    moved = expectation_maximisation(best, y, prior, estimate=parts, iterations=1).model
    for name in parts:
        torch.testing.assert_close(getattr(moved, name), getattr(best, name), atol=1e-5, rtol=0)


def test_a_batch_of_models_equals_separate_fits():
    model, y, prior = gappy("real", batch=(2, 5))
    options = {"iterations": 3, "diagonal": ["observation_noise"]}
    batched = model.replace(
        process_noise=model.process_noise.expand(2, 1, 2, 2),
        observation_noise=model.observation_noise.expand(2, 1, 3, 3),
    )
    together = expectation_maximisation(batched, y, prior, **options).model
    alone = expectation_maximisation(model, y[1], prior, **options).model
    torch.testing.assert_close(together.process_noise[1, 0], alone.process_noise)
    torch.testing.assert_close(together.observation_noise[1, 0], alone.observation_noise)
    assert alone.observation_noise.count_nonzero() == 3


def test_stops_at_the_tolerance_and_takes_a_diffuse_prior():
    model, y, _ = gappy("real")
    fit = expectation_maximisation(model, y, torchkf.Gaussian.diffuse(2, dtype=y.dtype), tolerance=0.5)
    gains = fit.log_likelihoods.sum(-1).diff()
    assert 0 < gains[-1] < 0.5 <= gains[:-1].min()


def test_refuses_what_it_cannot_estimate():
    model, y, prior = gappy("real")
    with pytest.raises(torchkf.InputError, match="must name some of"):
        expectation_maximisation(model, y, prior, estimate=["Q"])
    with pytest.raises(torchkf.InputError, match="varies in time"):
        expectation_maximisation(model.replace(process_noise=torchkf.PerStep(prior.cov.expand(12, 2, 2))), y, prior)
