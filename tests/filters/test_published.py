"""Published results of other programs, to the precision that they were published with."""

import json

import numpy as np
import pytest
import torch

import torchkf
from tests.filters.variants import FORMS
from torchkf import diagnostics

every_form = pytest.mark.parametrize("form", [None, *FORMS])


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, missing_values="NA")


def columns(data, *names):
    return torch.tensor(np.stack([data[name] for name in names], -1))


def series(path):
    data = table(path)
    return columns(data, *data.dtype.names)


def matrices(path):
    return {key: torch.tensor(value, dtype=torch.float64) for key, value in json.loads(path.read_text()).items()}


def model_of(parts, **changes):
    offsets = {"transition_offset": parts.get("c"), "observation_offset": parts.get("d")}
    return torchkf.StateSpaceModel(parts["F"], parts["H"], parts["Q"], parts["R"], **offsets | changes)


def close(actual, expected, atol, rtol=0.0):
    torch.testing.assert_close(actual, torch.as_tensor(expected, dtype=torch.float64), atol=atol, rtol=rtol)


@every_form
def test_nile(test_data, form):
    y = columns(table(test_data / "nile/nile.csv"), "volume")
    kf = torchkf.KalmanFilter(torchkf.StateSpaceModel(1.0, 1.0, 1469.1, 15099.0), form)
    diffuse = torchkf.Gaussian.diffuse(1, dtype=torch.float64)
    result = kf(y, diffuse)
    close(result.log_likelihood, -632.5456251, 1e-7)
    close(result.mean[[0, -1], 0], [1120, 798.37029], 1e-5)
    close(result.cov[[0, -1], 0, 0], [15099, 4032.1579], 1e-4)
    close(kf(y, torchkf.Gaussian(diffuse.mean, 1e7)).log_likelihood, -641.5855785, 1e-7)
    close(diagnostics.whiteness(diagnostics.innovations(kf, y, diffuse), lags=9).statistic, [8.843], 1e-3)


@every_form
@pytest.mark.parametrize(
    ("case", "file", "log_likelihood", "precision"),
    [
        ("missing", "results_smoothing_R.csv", -205310.9767, 1e-4),
        ("intercepts", "results_intercepts_R.csv", -7924.03893566, 1e-8),
        ("var", "results_smoothing2_R.csv", 1695.34872, 1e-5),
    ],
)
def test_kfas(test_data, form, case, file, log_likelihood, precision):
    folder = test_data / "kfas"
    parts, y, published = (
        matrices(folder / f"{case}_model.json"),
        series(folder / f"{case}_y.csv"),
        table(folder / file),
    )
    kf, prior = torchkf.KalmanFilter(model_of(parts), form), torchkf.Gaussian(parts["m0"], parts["P0"])
    filtered, smoothed = kf(y, prior), kf.smooth(y, prior)
    predicted = kf.predict(torchkf.Gaussian(filtered.mean, filtered.cov))
    close(filtered.log_likelihood, log_likelihood, precision)
    close(predicted.mean, columns(published, "a1", "a2", "a3"), 1e-7)
    close(smoothed.mean, columns(published, "alphahat1", "alphahat2", "alphahat3"), 1e-7)
    # KFAS's own first rows carry the round-off of the prior of 1e6.
    close(smoothed.cov.det()[3:], published["detV"][3:].copy(), 0, 1e-7)


@every_form
@pytest.mark.parametrize("case", ["local_level", "local_linear_trend", "local_linear_trend_missing"])
def test_kfas_exact_diffuse(test_data, form, case):
    folder = test_data / "kfas_diffuse"
    parts, y = matrices(folder / f"{case}_model.json"), series(folder / f"{case}_y.csv")
    published, n = table(folder / f"results_exact_initial_{case}_R.csv"), len(parts["F"])
    kf, prior = torchkf.KalmanFilter(model_of(parts), form), torchkf.Gaussian.diffuse(n, dtype=torch.float64)
    smoothed, published = kf.smooth(y, prior), published[: len(y)]
    close(smoothed.log_likelihood, published["llf"][0], 1e-11)
    close(kf(y, prior).mean, columns(published, *[f"att_{i + 1}" for i in range(n)]), 1e-11)
    close(smoothed.mean, columns(published, *[f"alphahat_{i + 1}" for i in range(n)]), 1e-11)
    close(smoothed.cov.sum((-2, -1)), published["sumV"].copy(), 1e-11)


@every_form
def test_stata_ar3_with_no_observation_noise(test_data, form):
    parts = matrices(test_data / "stata_ar3/model.json")
    published = table(test_data / "stata_ar3/results_wpi1_ar3_stata.csv")
    y, published = columns(published, "wpi").diff(dim=0), published[1:]
    kf, prior = torchkf.KalmanFilter(model_of(parts), form), torchkf.Gaussian(parts["m0"], parts["P0"])
    if form == "information":
        with pytest.raises(torchkf.NumericalError, match="cannot take a zero variance"):
            kf(y, prior)
        return
    smoothed = kf.smooth(y, prior)
    close(kf(y, prior).mean, columns(published, "sf1", "sf2", "sf3"), 1e-5)
    close(smoothed.mean, columns(published, "sm1", "sm2", "sm3"), 1e-5)
    assert (smoothed.variance >= 0).all()


@every_form
def test_robot(test_data, form):
    parts = {key: torch.tensor(value).double() for key, value in np.load(test_data / "robot/robot.npz").items()}
    kf = torchkf.KalmanFilter(model_of(parts, transition_offset=torchkf.PerStep(parts["c"])), form)
    prior = torchkf.Gaussian(parts["m0"], parts["P0"])
    filtered, smoothed = kf(parts["y"], prior), kf.smooth(parts["y"], prior)
    close(filtered.log_likelihood, -3189.452518, 1e-6)
    for name, values in (("filtered", filtered), ("smoothed", smoothed)):
        close(values.mean, parts[f"{name}_mean"], 1e-10)
        close(values.cov, parts[f"{name}_cov"], 1e-10)
