"""Interacting multiple models."""

import math

import numpy as np
import pytest
import torch

import torchkf
from tests.filters import dense
from tests.filters.small import NAN, F, H, eye, near, seeded, tensor, unit, wave
from torchkf import Gaussian, InputError, InteractingModels, KalmanFilter, StateSpaceModel

STICKY = tensor([[0.9, 0.1], [0.1, 0.9]])
WALKS = [StateSpaceModel(1.0, 1.0, noise, 1.0) for noise in (0.01, 4.0)]


def test_the_unit_models():
    out = InteractingModels([KalmanFilter(each) for each in WALKS], STICKY, [0.5, 0.5])([0, 0, 5], unit())
    near(torch.cat([out.mean[-1], out.probabilities[-1]]), [4.118724, 0.003363, 0.996637])
    near(out.log_likelihood, -7.611733)


def test_models_of_different_sizes_equal_filterpy_with_padded_ones():
    peer = pytest.importorskip("filterpy.kalman")
    G, switching, start = tensor([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]), tensor([[0.95, 0.05], [0.2, 0.8]]), [0.3, 0.7]
    prior, y = Gaussian(tensor([0, 1, 0.2]), dense.random_cov(seeded(), 3)), 5 * wave(25)
    models = [StateSpaceModel(F, H, 0.01, 0.5), StateSpaceModel(G, eye(3)[:1], 0.3, 0.5)]
    out = InteractingModels(models, switching, start)(y, prior)
    filters = [peer.KalmanFilter(3, 1) for _ in models]
    for each, matrix, noise in zip(
        filters, (torch.block_diag(F, 0 * eye(1)), G), ([0.01, 0.01, 0], [0.3] * 3), strict=True
    ):
        each.F, each.Q, each.H, each.R = matrix.numpy(), np.diag(noise), np.eye(3)[:1], 0.5 * np.eye(1)
        each.x, each.P = prior.mean.numpy().copy(), prior.cov.numpy().copy()
    imm = peer.IMMEstimator(filters, np.array(start), switching.numpy())
    imm.cbar = np.array(start)  # filterpy's probabilities are those of the step before
    for step, datum in enumerate(y.numpy()):
        imm.update(datum)
        for ours, expected in (out.mean, imm.x), (out.cov, imm.P), (out.probabilities, imm.mu):
            near(ours[step], expected, 1e-9)
        imm.predict()


def test_without_switching_it_is_bayes_rule_over_whole_sequences():
    y = 2 * wave(18).view(2, 9, 1)
    y[0, 3] = NAN
    out = InteractingModels(WALKS, eye(2), [0.25, 0.75])(y, unit())
    joint = (
        torch.stack([KalmanFilter(each).log_likelihood(y, unit()) for each in WALKS], -1) + tensor([0.25, 0.75]).log()
    )
    torch.testing.assert_close((out.log_likelihood, out.probabilities[:, -1]), (joint.logsumexp(-1), joint.softmax(-1)))
    dense.assert_same(InteractingModels(WALKS, eye(2), [0, 1])(y, unit()), KalmanFilter(WALKS[1])(y, unit()))


def test_a_very_wide_prior_loses_no_digits():
    model, prior = StateSpaceModel(F, H, 0.1, 1.0), Gaussian(tensor([0, 0]), 1e18)
    out, exact = InteractingModels([model, model], STICKY)(wave(6), prior), KalmanFilter(model, "sqrt")(wave(6), prior)
    torch.testing.assert_close((out.mean, out.variance), (exact.mean, exact.variance), rtol=1e-5, atol=1e-6)


def test_a_far_outlier_underflows_nothing():
    out = InteractingModels(WALKS, STICKY)([0, 0, 1e6, 0, 0], unit())
    assert out.mean.isfinite().all()
    near(out.probabilities[2], [0, 1])


def test_single_steps_lengths_and_chosen_states():
    models = [StateSpaceModel(1.0, 1.0, 0.1, 1.0), StateSpaceModel(F.T, H.flip(-1), 0.1, 1.0)]
    imm, y = InteractingModels(models, STICKY, states=[[1], [0, 1]]), 3 * wave(12).view(2, 6, 1)
    out, mixture = imm(y, unit(2), lengths=[4, 6]), imm.update(unit(2), y[0, 0])
    for datum in y[0, 1:4]:
        mixture = imm.update(imm.predict(mixture), datum)
    torch.testing.assert_close((out.final.merged.cov[0], out.mean[0, -1]), (mixture.merged.cov, mixture.merged.mean))
    torch.testing.assert_close(out.log_likelihood[0], imm(y[0, :4], unit(2)).log_likelihood)


def test_angles_are_mixed_across_the_cut():
    angle, y = torchkf.Manifold(angles=[0]), 0.2 * wave(9)
    models = [each.replace(state_manifold=angle, observation_manifold=angle) for each in WALKS]
    out = InteractingModels(models, STICKY)(angle.plus(y, math.pi + 0 * y), Gaussian(math.pi, 1.0))
    near(out.states.minus(InteractingModels(WALKS, STICKY)(y, unit()).mean + math.pi), 0 * y, 1e-12)


def test_a_bare_parameter_stays_a_switching_matrix():
    imm = InteractingModels(WALKS, torch.nn.Parameter(STICKY.clone()))
    imm(wave(5), unit()).log_likelihood.backward()
    torch.optim.Adam(imm.parameters(), 0.5).step()
    assert imm.switching.min() > 0
    near(imm.switching.sum(-1).detach(), [1, 1])


def test_the_switching_is_learned():
    generator, start = seeded(), torch.full((2, 2), 0.5, dtype=torch.float64)
    fast = (torch.rand(400, 8, generator=generator) < 0.1).cumsum(-1).add(torch.arange(400)[:, None]) % 2 == 1
    y = (dense.randn(generator, 400, 8) * torch.where(fast, 2, 0.1)).cumsum(-1)[..., None]
    models = [each.replace(observation_noise=1e-4) for each in WALKS]
    imm = InteractingModels(models, start, learnable=True)
    optimiser = torch.optim.LBFGS(imm.parameters(), max_iter=10, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := -imm(y, unit()).log_likelihood.mean()).backward()
        return value

    optimiser.step(loss)
    near(imm.switching.detach(), STICKY, 0.03)


def test_bad_probabilities_are_named():
    with pytest.raises(InputError, match="each row of switching"):
        InteractingModels(WALKS, [[0.9, 0.2], [0.1, 0.8]])
    with pytest.raises(InputError, match="for 2 models"):
        InteractingModels(WALKS, STICKY, [1.0])
    with pytest.raises(InputError, match="the prior must span"):
        InteractingModels([StateSpaceModel(F, H, 1.0, 1.0)] * 2, STICKY)([1.0], unit())
