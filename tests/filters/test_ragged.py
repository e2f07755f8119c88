"""Batches of sequences that differ in length."""

import pytest
import torch

import torchkf
from tests.filters import dense
from tests.filters.small import NAN, F, H, near, seeded, tensor, unit, wave
from tests.filters.variants import variants
from torchkf import Gaussian, InputError, KalmanFilter, StateSpaceModel


def test_the_final_belief_is_at_each_sequences_own_end():
    y = tensor([[1, 2, 3, 1e9, torch.inf, NAN], [1, 2, 3, 4, 5, 6]])[..., None]
    near(
        KalmanFilter(StateSpaceModel(F, H, 0.1, 1.0))(y, unit(2), lengths=[3, 6]).final.mean[0], [2.6875, 0.9207], 1e-4
    )


def assert_like_each_alone(run, y, lengths, **inputs):
    out = run(y, lengths=lengths, **inputs)
    for i, length in enumerate(lengths):
        alone = run(y[i, :length], **{name: value[i, :length] for name, value in inputs.items()})
        ours = out.mean[i, :length], out.cov[i, :length], out.log_likelihood[i], out.final.mean[i], out.final.cov[i]
        torch.testing.assert_close(ours, (*dense.fields_of(alone), alone.final.mean, alone.final.cov))
        torch.testing.assert_close(out.mean[i, -1], alone.final.mean)
        torch.testing.assert_close(out.final[i].memory, alone.final.memory)


@variants("unscented-joseph", "unscented-ud", "unscented-svd", "unscented-information")
def test_ragged_batches_equal_the_dense_posterior(variant):
    p, lengths = dense.random_problem(0, steps=12, batch=(3,)), [1, 12, 5]
    expected = [dense.smoothed(p.map(lambda x, i=i: x[i]).until(length)) for i, length in enumerate(lengths)]
    for i, length in enumerate(lengths):
        p.y[i, length:], p.R[i, length:], p.Q[i, length - 1 :], p.c[i, length - 1 :] = 1e30, NAN, NAN, NAN
    out = variant.on(p).smooth(p.y, p.prior(), lengths=torch.tensor(lengths))
    for i, (length, (mean, cov, total)) in enumerate(zip(lengths, expected, strict=True)):
        torch.testing.assert_close((out.mean[i, :length], out.cov[i, :length]), (mean[:length], cov[:length]))
        torch.testing.assert_close((out.final.mean[i], out.log_likelihood[i]), (mean[length - 1], total))


@pytest.mark.parametrize("growth", [1.2, 30.0])
@pytest.mark.parametrize("prior", [unit(2), Gaussian.diffuse(2, dtype=torch.float64)], ids=["finite", "diffuse"])
def test_a_state_that_would_blow_up_past_the_end_does_no_harm(growth, prior):
    kf = KalmanFilter(StateSpaceModel(growth * F, H, 0.1, 1.0))
    assert_like_each_alone(lambda y, **more: kf.smooth(y, prior, **more), wave(300).view(2, 150, 1), [4, 150])


@pytest.mark.parametrize("options", [{}, {"lag": 2}, {"cross_cov": True}])
def test_times_controls_and_memory_past_the_end_are_ignored(options):
    noise = torchkf.AdaptiveNoise(0.3, window=2)
    kf = torchkf.ExtendedKalmanFilter(StateSpaceModel(lambda x, dt: x / (1 + 1 / dt), 1.0, noise, 1.0, control=1.0))
    times, controls = tensor([[0, 1, 3, 0, NAN], [0, 2, 3, 4, 7]]), wave(10).view(2, 5, 1).clone()
    controls[0, 2:] = NAN
    run = lambda y, **more: kf.smooth(y, unit(), **options, **more)  # noqa: E731
    assert_like_each_alone(run, 3 * wave(10).view(2, 5, 1), [3, 5], times=times, controls=controls)


def test_ragged_batches_stay_compiled_with_the_plain_gradients():
    y, lengths, Q = dense.randn(seeded(), 4, 30, 1), [30, 7, 1, 20], tensor(0.1).requires_grad_()
    filters = [KalmanFilter(StateSpaceModel(F, H, Q, 1.0), compiled=compiled) for compiled in (True, False)]
    assert filters[0].explain(y, unit(2), method="smooth", lengths=lengths).startswith("compiled")
    results = [kf.smooth(y, unit(2), lengths=lengths) for kf in filters]
    dense.assert_same(*results)
    losses = [out.log_likelihood.sum() + out.mean.sum() + out.final.cov.sum() for out in results]
    torch.testing.assert_close(*[torch.autograd.grad(loss, Q) for loss in losses])
    draws = filters[0].sample(y, unit(2), 2, lengths=lengths)
    torch.testing.assert_close(draws[:, 1, -1], draws[:, 1, 6])


def test_bad_lengths_and_a_list_of_sequences_are_named():
    kf, y = KalmanFilter(StateSpaceModel(F, H, 0.1, 1.0)), wave(6).view(2, 3, 1)
    for lengths in [0, 3], [2, 4], [1.5, 2], [1, 2, 3], [[1], [2]]:
        with pytest.raises(InputError, match="lengths"):
            kf(y, unit(2), lengths=lengths)
    with pytest.raises(InputError, match="give lengths="):
        kf([wave(3), wave(6)], unit(2))
