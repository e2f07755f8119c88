import numpy as np
import pytest
import torch

import torchkf
from torchkf._support.errors import InputError
from torchkf.radio.paper import PolynomialEvolution

TIMES = 5e9 + torch.tensor([0.0, 6, 12, 20, 24, 31, 60, 66, 72], dtype=torch.float64)
DEGREES, TIMESCALES = [0, 1, 2], [20.0, 300.0, 60.0]


def tracked(start=0.0, steps=8):
    """The filter, and its belief after following a batch of two histories exactly."""
    history = torch.randn(2, steps, 3, generator=torch.Generator().manual_seed(0)).double()
    evolution = PolynomialEvolution(torch.tensor(DEGREES), torch.tensor(TIMESCALES), start=start)
    kf = torchkf.ExtendedKalmanFilter(torchkf.StateSpaceModel(evolution, 1.0, 1.0, 1e-14))
    belief = torchkf.Gaussian(history.new_zeros(3), 1.0)
    for step in range(steps):
        if step:
            belief = kf.predict(belief, time=TIMES[step - 1], dt=TIMES[step] - TIMES[step - 1])
        belief = kf.update(belief, history[:, step], time=TIMES[step])
    return kf, belief, history


def polyfit(history, ahead, first=0):
    ages = (TIMES[first : len(history)] - TIMES[len(history) - 1]).numpy()
    fits = zip(history[first:].T.numpy(), DEGREES, TIMESCALES, strict=True)
    return [np.polyval(np.polyfit(ages, x, min(n, len(x) - 1), w=np.exp(ages / tau / 2)), ahead) for x, n, tau in fits]


@pytest.mark.parametrize("steps", [1, 2, 3, 8])
def test_prediction_is_the_weighted_polynomial_fit(steps):
    kf, belief, history = tracked(steps=steps)
    predicted = kf.predict(belief, time=TIMES[steps - 1], dt=6.0)
    for sequence in range(2):
        assert predicted.mean[sequence].tolist() == pytest.approx(polyfit(history[sequence], 6.0), abs=1e-6)


def test_a_second_prediction_follows_the_same_curve():
    kf, belief, history = tracked()
    twice = kf.predict(kf.predict(belief, time=TIMES[7], dt=6.0), time=TIMES[7] + 6, dt=4.0)
    assert twice.mean[0].tolist() == pytest.approx(polyfit(history[0], 10.0), abs=1e-6)


def test_whole_sequences_may_each_have_their_own_times():
    kf, _, history = tracked()
    kf = torchkf.KalmanFilter(kf.model.replace(observation_noise=0.5))
    prior, times = torchkf.Gaussian(history.new_zeros(3), 1.0), torch.stack([TIMES[:8], 2 * TIMES[1:]])
    alone = [kf(history[n], prior, times=times[n]).mean for n in range(2)]
    torch.testing.assert_close(kf(history, prior, times=times).mean, torch.stack(alone))


def test_the_state_is_left_alone_until_the_start_and_its_first_half_is_forgotten():
    kf, belief, history = tracked(start=60.0)
    assert kf.predict(belief, time=TIMES[7], dt=6.0).mean[0].tolist() == pytest.approx(polyfit(history[0], 6.0, 5))
    kf, belief, _ = tracked(start=67.0)
    assert torch.equal(kf.predict(belief, time=TIMES[7], dt=6.0).mean, belief.mean)


@pytest.mark.parametrize(("degree", "timescale"), [(-1, 1.0), (5, 1.0), (1.5, 1.0), (1, 0.0)])
def test_bad_settings_are_refused(degree, timescale):
    with pytest.raises(InputError, match="whole degrees"):
        PolynomialEvolution(degree, timescale)
