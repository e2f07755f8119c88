"""Parts and noise that one call brings, and passes that are a window on a longer model."""

from dataclasses import replace

import pytest
import torch

import torchkf
from tests.filters import dense
from tests.filters.variants import variants
from torchkf import DiagonalNoise, Gaussian, InputError, KalmanFilter, PerStep, StateSpaceModel
from torchkf.linalg import Diagonal

EYE = torch.eye(2, dtype=torch.float64)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def test_sensors_of_different_sizes():
    kf, prior = KalmanFilter(StateSpaceModel(EYE, EYE, EYE, 2 * EYE)), Gaussian(0 * EYE[0], EYE)
    narrow = {"observation": EYE[:1], "observation_noise": 1.0}
    belief = kf.update(kf.predict(kf.update(prior, tensor([1.0]), **narrow)), tensor([2.0, 4]))
    torch.testing.assert_close((belief.mean, belief.variance), (tensor([8 / 7, 2]), tensor([6 / 7, 1])))
    out = kf.smooth([{"y": tensor([1.0]), **narrow}, tensor([2.0, 4])], prior)
    torch.testing.assert_close(out.mean[0], tensor([5 / 7, 1]))
    assert out.log_likelihood.item() == pytest.approx(-6.994346, abs=1e-6)


@variants("parallel", "unscented-")
def test_steps_with_their_own_parts_equal_the_dense_posterior(variant):
    p = dense.random_problem(0, m=3, steps=7, gaps=0.5)
    p.y[2] = torch.nan
    kf, steps = variant.make(StateSpaceModel(1.0, 1.0, 1.0, 1.0)), []
    for y, H, d, R in zip(p.y, p.H, p.d, p.R, strict=True):
        seen = y.isfinite()
        parts = {"observation": H[seen], "observation_offset": d[seen], "observation_noise": R[seen][:, seen]}
        steps.append({"y": y[seen], **parts})
    belief, (mean, cov, _) = p.prior(), dense.filtered(p)
    for t, parts in enumerate(steps):
        belief = kf.update(belief, **parts) if len(parts["y"]) else belief
        torch.testing.assert_close((belief.mean, belief.cov), (mean[t], cov[t]))
        belief = kf.predict(belief, transition=p.F[t], process_noise=p.Q[t], transition_offset=p.c[t])
    whole = variant.make(p.model().replace(observation=1.0, observation_noise=1.0, observation_offset=None))
    dense.assert_same(whole.smooth(steps, p.prior()), dense.smoothed(p))


def test_a_part_left_out_beside_a_process_is_the_processes_own():
    kf, belief = KalmanFilter(StateSpaceModel(torchkf.GaussMarkov(2.0, 1.0), 1.0, None, 1.0)), Gaussian(EYE[0], EYE)
    F, Q = (part.item() for part in kf.model.transition.discretise(0.5))
    assert kf.predict(belief, dt=0.5, process_noise=7.0).variance[0].item() == pytest.approx(F**2 + 7)
    assert kf.predict(belief, dt=0.5, transition=3.0).variance[0].item() == pytest.approx(9 + Q)
    assert kf.predict(belief, transition=3.0, process_noise=Diagonal(EYE[0])).variance.tolist() == [10, 9]
    other = KalmanFilter(StateSpaceModel(5.0, 1.0, 5.0, 1.0))
    assert other.predict(belief, dt=2.0, transition=torchkf.RandomWalk(1.0)).variance.tolist() == [3, 3]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"observation_nois": 1.0}, "did you mean 'observation_noise'"),
        ({"transition": 1.0}, "not among the parts of this step"),
        ({"observation_noise": -EYE}, "not positive"),
        ({"observation": torch.sin}, "use ExtendedKalmanFilter"),
        ({"observation": EYE[:1]}, "observation has shape"),
    ],
)
def test_a_bad_part_is_named(parts, message):
    with pytest.raises(InputError, match=message):
        KalmanFilter(StateSpaceModel(1.0, 1.0, 1.0, 1.0)).update(Gaussian(EYE[0], EYE), EYE[0], **parts)


@pytest.mark.parametrize("form", [None, "sqrt"])
@pytest.mark.parametrize("as_list", [False, True])
@pytest.mark.parametrize("kind", ["diagonal", "dense", "function"])
def test_extra_noise_beside_a_process_in_a_window_of_the_steps(form, as_list, kind):
    p, first = dense.random_problem(1, n=2, steps=40), 5
    times = torch.rand(35, generator=torch.Generator().manual_seed(0), dtype=torch.float64).cumsum(0)
    process, jumps = torchkf.IntegratedRandomWalk(0.3), p.c[first:] ** 2
    model = p.model().replace(transition=process, process_noise=None)
    extra = {
        "diagonal": DiagonalNoise(PerStep(jumps)),
        "dense": PerStep(jumps[:-1].diag_embed()),
        "function": lambda step: Diagonal(jumps[step]),
    }[kind]
    rest = Gaussian(p.mean, p.cov), p.y[first:]
    F, Q = process.discretise(times.diff())
    window = dense.Problem(
        F, p.c[first:], Q + jumps[:-1].diag_embed(), *[x[first:] for x in (p.H, p.d, p.R)], *p.tensors()[6:]
    )
    y = list(rest[1]) if as_list else rest[1]
    out = KalmanFilter(model, form).smooth(y, rest[0], times=times, extra_noise=extra, step=first)
    dense.assert_same(out, dense.smoothed(replace(window, y=rest[1])))


def test_a_pass_can_go_on_from_any_step():
    p = dense.random_problem(2, steps=8)
    kf = torchkf.ExtendedKalmanFilter(p.model(functions=True))
    head = kf(p.y[:3], p.prior(), step=0)
    tail = kf(p.y[3:], kf.predict(head.final, step=2), step=3)
    torch.testing.assert_close(torch.cat([head.mean, tail.mean]), dense.filtered(p)[0])
    with pytest.raises(InputError, match="expected at least 9"):
        kf(p.y[3:], p.prior(), step=5)


def test_a_local_trend_is_the_continuous_process_of_its_drift():
    diffusion, dt = dense.random_cov(torch.Generator().manual_seed(0), 2, 5), tensor([[0.3], [2.0], [0.0]])
    drift = torch.zeros(5, 5, dtype=torch.float64)
    drift[[4, 1], [0, 3]] = 1
    found = torchkf.LocalTrend(diffusion, [4, 1], [0, 3]).discretise(dt)
    for ours, expected in zip(found, torchkf.ContinuousProcess(drift, diffusion).discretise(dt), strict=True):
        torch.testing.assert_close(ours.expand_as(expected), expected)
    F, Q = torchkf.LocalTrend(tensor([1.0, 2, 3]), [0], [1], white=[2], exact=False).discretise(4.0)
    assert (F.tolist(), Q.tolist()) == ([[1, 4, 0], [0, 1, 0], [0, 0, 0]], [[4, 0, 0], [0, 8, 0], [0, 0, 3]])
