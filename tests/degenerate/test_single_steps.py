"""Backward steps one at a time, from a filter's own beliefs and from copies that know nothing of the data."""

import copy
import itertools
import pickle
import weakref

import numpy as np
import pytest
import torch

from tests.degenerate.test_known_cases import ARMA, EXACT, SINGULAR, exactly, t, unit, wave
from torchkf import Gaussian, KalmanFilter, StateSpaceModel


def forwards(kf, y, prior):
    return list(itertools.accumulate(y[1:], lambda b, y: kf.update(kf.predict(b), y), initial=kf.update(prior, y[0])))


def backwards(kf, beliefs):
    smoothed = itertools.accumulate(reversed(beliefs), lambda later, belief: kf.smooth_step(belief, later))
    return Gaussian.cat(list(smoothed)[::-1])


def assert_is(found, right, tolerance):
    np.testing.assert_allclose(found.mean, right.mean, atol=tolerance, rtol=0)
    np.testing.assert_allclose(found.cov, right.cov, atol=2 * tolerance, rtol=0)


@pytest.mark.parametrize("form", [None, "joseph", "sqrt"])
@pytest.mark.parametrize("model", [SINGULAR, EXACT, ARMA], ids=["singular", "exact", "arma"])
def test_a_filters_own_beliefs_keep_all_the_digits_and_copies_half(model, form, recwarn):
    prior, y, kf = unit(len(model.transition)), wave(60), KalmanFilter(model, form)
    right, beliefs = exactly(model, y, prior), [update.belief for update in kf.steps(y, prior)]
    assert_is(backwards(kf, forwards(kf, y, prior)) if form is None else backwards(kf, beliefs), right, 1e-11)
    assert not recwarn
    assert_is(backwards(kf, copy.deepcopy(beliefs)), right, 1e-6)


@pytest.mark.parametrize("compiled", [True, False])
def test_sensors_in_turn_and_steps_with_no_update(compiled):
    H, R, y = t([[1.0, 0], [0.5, 1]]), t([1.0, 2]), torch.cat([wave(40), wave(40).flip(0)], -1)
    y[5], y[7, 0], y[-1] = torch.nan, torch.nan, torch.nan
    model = EXACT.replace(observation=H, observation_noise=R.diag())
    kf, beliefs = KalmanFilter(model, compiled=compiled), []
    for data in y:
        belief = kf.predict(beliefs[-1]) if beliefs else unit(2)
        for k in data.isfinite().nonzero().flatten().tolist():
            belief = kf.update(belief, data[k, None], observation=H[k, None], observation_noise=R[k, None, None])
        beliefs.append(belief)
    assert_is(Gaussian.cat(list(kf.smooth_steps(beliefs))[::-1]), exactly(model, y, unit(2)), 1e-11)


@pytest.mark.filterwarnings("ignore:with no process noise")
def test_a_buffer_that_is_filled_again_does_no_harm():
    kf, y, buffer, beliefs = KalmanFilter(EXACT), wave(30), t([0.0]), []
    for datum in y:
        beliefs.append(kf.update(kf.predict(beliefs[-1]) if beliefs else unit(2), buffer.copy_(datum)))
    assert_is(backwards(kf, beliefs), exactly(EXACT, y, unit(2)), 1e-6)


@pytest.mark.parametrize("smoothed", [False, True])
def test_a_belief_that_was_changed_is_taken_as_it_is(smoothed):
    kf = KalmanFilter(StateSpaceModel(0.9, 1.0, 0.5, 1.0), compiled=False)
    first, second, third = forwards(kf, wave(3), unit(1))
    second = kf.smooth_step(second, third) if smoothed else second
    second.mean += 3
    gain = 0.9 * first.variance / (0.81 * first.variance + 0.5)
    torch.testing.assert_close(kf.smooth_step(first, second).mean, first.mean + gain * (second.mean - 0.9 * first.mean))


def test_the_gradient_by_the_later_belief_is_the_gain():
    kf = KalmanFilter(StateSpaceModel(0.9, 1.0, 0.5, 1.0), compiled=False)
    first, second = forwards(kf, wave(2), unit(1))
    second.mean.requires_grad_()
    (slope,) = torch.autograd.grad(kf.smooth_step(first, second).mean.sum(), second.mean)
    torch.testing.assert_close(slope, 0.9 * first.variance / (0.81 * first.variance + 0.5))


def test_copies_of_a_mean_that_an_offset_holds_up():
    kf, y = KalmanFilter(StateSpaceModel(t([[0.7]]), t([[1.0]]), 0.0, 1.0, transition_offset=t([1.37]))), wave(110) + 4
    beliefs = [belief.detach() for belief in forwards(kf, y, unit(1))]
    assert_is(backwards(kf, beliefs), kf.smooth(y, unit(1)), 1e-6)


def test_a_belief_does_not_keep_old_observations_alive():
    kf, y = KalmanFilter(EXACT), t([0.5])
    belief, first = kf.update(unit(2), y), weakref.ref(y)
    assert len(pickle.dumps(belief)) == len(pickle.dumps(belief.detach()))
    del y
    for _ in range(40):
        belief = kf.update(belief, t([0.5]))
    assert first() is None
