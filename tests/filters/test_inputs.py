"""Inputs whose meaning is plain are understood, and those that could be misread are refused."""

import datetime
import math

import numpy as np
import pytest
import torch

import torchkf
from tests.filters import dense
from tests.filters.small import NAN, F, H, eye, near, nonlinear, seeded, tensor, unit, wave
from torchkf import ExtendedKalmanFilter, Gaussian, InputError, KalmanFilter, PerStep, StateSpaceModel

UNIT = StateSpaceModel(1.0, 1.0, 1.0, 1.0)
WALK = KalmanFilter(StateSpaceModel(torchkf.RandomWalk(1.0), 1.0, observation_noise=1.0))
MEANS = [0.5, 1.4, 31 / 13]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "y", [[1, 2, 3], ((1.0,), (2.0,), (3.0,)), range(1, 4), np.arange(1, 4), torch.arange(1, 4), [np.float32(1), 2, 3]]
)
def test_numbers_take_the_priors_precision(y, dtype):
    out = KalmanFilter(StateSpaceModel([[1]], np.ones(1, int), np.float32(1), np.int64(1)))(y, unit().to(dtype))
    assert out.mean.dtype == dtype
    near(out.mean, MEANS)


def test_a_prior_of_lists_takes_the_precision_of_the_data_or_the_model():
    prior = Gaussian([0, 0], [[1, 0], [0, 1]])
    assert KalmanFilter(UNIT)(torch.zeros(3, 2), prior).mean.dtype == torch.float32
    assert KalmanFilter(UNIT.replace(transition=F.float())).predict(prior).mean.dtype == torch.float32
    assert KalmanFilter(UNIT).predict(prior).mean.dtype == torch.float64


def test_pandas():
    pd = pytest.importorskip("pandas")
    series = pd.Series([1.0, 2, 3], pd.date_range("2024-03-31 00:59:59", periods=3, freq="s", tz="UTC"))
    for y in series, series.to_frame(), series.astype("Int64"), series.to_numpy():
        near(KalmanFilter(UNIT)(y, unit()).mean, MEANS)
    for times in (
        series.index,
        series.index.tz_convert("Europe/Berlin"),
        series.index.to_series(),
        series.index - series.index[0],
    ):
        near(WALK(series, unit(), times=times).mean, MEANS)
    near(KalmanFilter(UNIT)([1, pd.NA], unit()).variance, [0.5, 1.5])
    near(WALK(series, unit(), times=pd.period_range("2024", periods=3, freq="s")).mean, MEANS)
    unfinished = [*series.index[:2], pd.NaT]
    near(WALK(series, unit(), times=unfinished, lengths=2).final.mean, MEANS[1])
    with pytest.raises(InputError, match="NaT"):
        WALK(series, unit(), times=unfinished)
    gappy = pd.DataFrame({"a": pd.array([None, 2], "Int64"), "b": [1.0, None]})
    near(KalmanFilter(UNIT)(gappy, unit(2)).mean, [0, 0.5, 4 / 3, 0.5])
    with pytest.raises(InputError, match="only numbers"):
        KalmanFilter(UNIT)(pd.DataFrame({"a": ["x"]}), unit())


def test_a_missing_step_may_be_none():
    kf = KalmanFilter(UNIT.replace(process_noise=torchkf.AdaptiveNoise(1.0)))
    for each in KalmanFilter(UNIT), kf:
        expected = each(tensor([NAN, 1, NAN, 2]), unit())
        for y in [None, 1, None, 2], [None, [1], None, [2]], [None, tensor([1.0]), None, np.array([2.0])]:
            dense.assert_same(each(y, unit()), expected)
    near(kf.update(kf.update(unit(), None), 1.0).mean, 0.5)


def test_nan_is_allowed_where_it_is_never_used():
    offsets = PerStep(tensor([[NAN], [1], [2]]))
    near(KalmanFilter(UNIT.replace(observation_offset=offsets))([NAN, 2, 4], unit()).mean, [0, 2 / 3, 1.5])
    pushed = [0.5, 1.8, 38 / 13]
    near(KalmanFilter(UNIT.replace(transition_offset=PerStep([1, 1, NAN])))([1, 2, 3], unit()).mean, pushed)
    near(KalmanFilter(UNIT.replace(control=1))([1, 2, 3], unit(), controls=[1, 1, NAN]).mean, pushed)
    near(KalmanFilter(UNIT).update(unit(), [1, NAN], observation=[[1], [NAN]]).mean, 0.5)
    regression = ExtendedKalmanFilter(UNIT.replace(observation=lambda x, control: x + control))
    near(regression([NAN, 2, 4], unit(), controls=[NAN, 1, 2]).mean, [0, 2 / 3, 1.5])
    with pytest.raises(InputError, match="controls holds NaN"):
        regression([1, 2, 4], unit(), controls=[1, 2, NAN])
    for name in "observation_offset", "transition_offset":
        with pytest.raises(InputError, match=f"{name} holds NaN"):
            KalmanFilter(UNIT.replace(**{name: offsets}))([1, 2, 4], unit())


@pytest.mark.parametrize("steps", [6, 40])
def test_unused_nan_spoils_no_value_and_no_gradient(steps):
    p = dense.random_problem(0, steps=steps)
    expected, missing = dense.smoothed(p), p.y.isnan()
    p.H[missing], p.d[missing], p.R[missing], p.R.mT[missing], p.F[-1], p.Q[-1] = [NAN] * 6
    out = KalmanFilter(p.map(torch.Tensor.requires_grad_).model()).smooth(p.y, p.prior())
    dense.assert_same(out, expected)
    assert all(each.isfinite().all() for each in torch.autograd.grad(out.log_likelihood, p.tensors()))


@pytest.mark.parametrize(
    "times",
    [
        torch.arange(30) + 17 * 10**17,
        [17 * 10**17 + step for step in range(30)],
        np.datetime64("2024-01-01", "ns") + np.arange(30) * 10**9,
        [datetime.datetime(2024, 1, 1, second=step) for step in range(30)],
    ],
)
def test_stamps_keep_their_digits(times):
    near(WALK(wave(30), unit(), times=times).log_likelihood, -45.31, 0.01)


def test_a_whole_number_as_a_step():
    near(torchkf.IntegratedRandomWalk(0.5).discretise(torch.tensor(1))[1], [1 / 6, 1 / 4, 1 / 4, 1 / 2])


def test_stamps_that_have_lost_their_digits():
    with pytest.warns(RuntimeWarning, match="rounded"):
        WALK(wave(30), unit(), times=(torch.arange(30) + 1.7e9).float())
    near(WALK.predict(unit(), dt=np.timedelta64(2, "m")).variance, 121)


def pendulum(x, dt):
    angle, rate = x.unbind(-1)
    return torch.stack([angle + dt * rate, rate - dt * 9.81 * angle.sin()], -1)


OWN, GAPS = tensor([[0.0, 1], [0, 2]]), torch.full((2, 2, 1), NAN, dtype=torch.float64)


@nonlinear
@pytest.mark.parametrize("y", [GAPS, GAPS[0], GAPS.expand(2, 2, 2, 1)], ids=["batch", "shared", "square"])
def test_each_sequences_own_times_are_not_crossed(kind, y):
    with pytest.raises((InputError, RuntimeError), match="its own times"):
        kind(StateSpaceModel(pendulum, H, 0.1, 1.0))(y.nan_to_num(), unit(2), times=OWN)


@pytest.mark.parametrize("noise", [lambda dt: dt * eye(2), lambda dt: dt, lambda dt: dt[..., None] * eye(2)])
def test_a_noise_of_each_sequences_own_steps(noise):
    near(KalmanFilter(StateSpaceModel(1.0, H, noise, 1.0))(GAPS, unit(2), times=OWN).variance[:, 1], [2, 2, 3, 3])


@nonlinear
@pytest.mark.parametrize("f", [lambda x: F @ x, lambda x: F.diag().diag() @ x, lambda x: 0.9 * x - 0.1 * x.sum()])
@pytest.mark.parametrize("m", [1, 5])
def test_a_function_that_mixes_the_batch_is_refused(kind, f, m):
    def h(x):
        return f(x)[..., :1].expand(*x.shape[:-1], m)

    with pytest.raises((InputError, RuntimeError), match="last axis alone"):
        kind(StateSpaceModel(1.0, h, 0.1, 1.0))(wave(6 * m).view(2, 3, m), Gaussian(eye(2), 1.0))


def test_a_function_that_mixes_sigma_points_is_refused():
    with pytest.raises(InputError, match="mixes"):
        torchkf.UnscentedKalmanFilter(UNIT.replace(transition=lambda x: 0.9 * x - 0.1 * x.sum())).predict(unit(2))


@nonlinear
def test_a_function_that_draws_random_numbers_is_not_blamed(kind):
    draws = iter(torch.rand(999, generator=seeded()))
    model = UNIT.replace(transition=lambda x: 0.9 * x + 5.0 * (next(draws).item() < 0.4))
    for _ in range(10):
        assert kind(model)(wave(5), unit()).mean.isfinite().all()


def test_a_noise_function_is_checked_at_every_step():
    with pytest.raises(InputError, match="negative"):
        KalmanFilter(UNIT.replace(process_noise=lambda dt: -2 * dt)).predict(unit(), dt=1.0)
    with pytest.raises(InputError, match="not positive"):
        KalmanFilter(UNIT.replace(process_noise=lambda step: eye(2) + 0.4 * step * eye(2).flip(0)))(
            wave(10).view(5, 2), unit(2)
        )


def test_a_default_step_size_is_not_replaced_by_the_index():
    near(ExtendedKalmanFilter(UNIT.replace(transition=lambda x, step=1: x + step))(GAPS[0], unit()).mean, [0, 1])


LEAVING = {
    "tensor": lambda x: tensor([0.9 * x[0] + x[1], 0.9 * x[1]]),
    "item": lambda x: torch.stack([x[0] + 0.1 * x[1].item(), x[1]]),
    "math": lambda x: x + math.sin(x[0]),
    "hidden at first": lambda x: x + math.cos(x[0]),
    "tolist": lambda x: x.new_tensor(x.tolist()),
    "numpy": lambda x: torch.from_numpy(np.sin(x.detach().numpy())),
    "detach": lambda x: x * (1 + x.detach()),
    "no_grad": torch.no_grad()(lambda x: 0.9 * x),
    "inference_mode": torch.inference_mode()(lambda x: 0.9 * x),
}


@pytest.mark.filterwarnings("ignore:Converting a tensor")
# A device differentiates forwards, which no_grad does not stop: it gets the right Jacobian.
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.cpu_branches] * (x == "no_grad")) for x in LEAVING]
)
@pytest.mark.parametrize("steps", [5, 256])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_function_that_leaves_autograd_is_refused(name, steps, dtype):
    model = StateSpaceModel(lambda x: LEAVING[name](x).to(dtype), H.to(dtype), 0.1, 1.0)
    with pytest.raises(InputError, match="leaves autograd"):
        ExtendedKalmanFilter(model)(wave(steps).to(dtype), unit(2).to(dtype))


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("m", [1, 5])
def test_harmless_looks_at_the_state_change_nothing(m):
    def looking(x):
        with torch.no_grad():
            scale = torch.tensor(0.9, dtype=x.dtype) * (x[0].item() < 1e9) + 0 * x.floor().sum()
        return (scale * x.sin() + x.detach().floor())[:1].expand(m)

    models = (StateSpaceModel(F, h, 0.1, 1.0) for h in (looking, lambda x: (0.9 * x.sin() + x.floor())[:1].expand(m)))
    dense.assert_same(*[ExtendedKalmanFilter(model)(wave(8 * m).view(8, m), unit(2)) for model in models])
    with pytest.raises(InputError, match="leaves autograd"):
        ExtendedKalmanFilter(StateSpaceModel(F, lambda x: x.detach()[:1].expand(m), 0.1, 1.0))(wave(m).T, unit(2))


def test_under_a_transform_leaving_autograd_is_a_warning():
    kf = ExtendedKalmanFilter(UNIT.replace(transition=LEAVING["no_grad"]))
    with pytest.warns(RuntimeWarning, match="leaves autograd"):
        torch.func.vmap(lambda y: kf.log_likelihood(y, unit()))(wave(4).view(2, 2, 1))


def test_a_diffuse_prior_takes_the_precision_of_the_data():
    out = KalmanFilter(UNIT)(np.array([1.0, 4.0]), Gaussian.diffuse(1))
    near(out.mean, [1, 3], 1e-14)
    with pytest.raises(InputError, match="precision"):
        KalmanFilter(UNIT)(np.array([1.0, 4.0]), Gaussian.diffuse(1, dtype=torch.float32))
