import numpy as np
import pytest
import torch
from scipy.stats import chi2

import torchkf
from tests.filters import dense
from torchkf import diagnostics

PROCESS = torchkf.IntegratedRandomWalk(0.3)
PRIOR = torchkf.Gaussian(torch.zeros(2, dtype=torch.float64), 1.0)


@pytest.fixture(scope="module")
def simulation():
    generator, (F, Q) = torch.Generator().manual_seed(0), PROCESS.discretise(1.0)
    states = [PRIOR.sample((300,), generator=generator)]
    for _ in range(59):
        states.append(torchkf.Gaussian(states[-1] @ F.T, Q).sample(generator=generator))
    truth = torch.stack(states, 1)
    y = truth + dense.randn(generator, *truth.shape)
    y[torch.rand(y.shape, generator=generator) < 0.1] = torch.nan
    return torchkf.StateSpaceModel(F, 1.0, Q, 1.0), truth, y


def test_a_right_model_passes(simulation):
    model, truth, y = simulation
    kf = torchkf.KalmanFilter(model)
    assert diagnostics.nis(kf, y, PRIOR).nanmean() == pytest.approx(1, abs=0.03)
    assert diagnostics.nees(kf.smooth(y, PRIOR), truth).mean() == pytest.approx(2, abs=0.08)
    found = diagnostics.innovations(kf, y, PRIOR)
    assert found.residual.isnan().equal(y.isnan())
    assert found.standardised.square().nanmean() == pytest.approx(1, abs=0.03)
    assert 0.02 < (diagnostics.whiteness(found, lags=5).p_value < 0.05).double().mean() < 0.09


def test_too_little_process_noise_fails(simulation):
    model, truth, y = simulation
    kf = torchkf.KalmanFilter(model.replace(process_noise=model.process_noise / 100))
    assert diagnostics.nis(kf, y, PRIOR).nanmean() > 3
    assert diagnostics.nees(kf(y, PRIOR), truth).mean() > 20
    assert diagnostics.whiteness(diagnostics.innovations(kf, y, PRIOR), lags=5).p_value.median() < 1e-3


def test_ljung_box_by_its_formula():
    x = np.random.default_rng(0).normal(size=50)
    centred = x - x.mean()
    expected = 50 * 52 * sum((centred[k:] @ centred[:-k] / (centred @ centred)) ** 2 / (50 - k) for k in (1, 2, 3))
    result = diagnostics.whiteness(x[:, None], lags=3)
    assert (result.statistic.item(), result.p_value.item()) == pytest.approx((expected, chi2.sf(expected, 3)))


def test_nees_leaves_out_what_is_known_exactly():
    estimate = torchkf.Gaussian(torch.zeros(2), torch.diag(torch.tensor([0.0, 4.0])))
    assert diagnostics.nees(estimate, torch.tensor([0.0, 6.0])) == pytest.approx(9)


def test_the_plot_shows_the_band(simulation, tmp_path):
    model, truth, y = simulation
    result = torchkf.KalmanFilter(model)(y, PRIOR)
    figure = diagnostics.plot_track(result, truth=truth.numpy(), sequence=3, labels=["$position", "speed"])
    figure.savefig(tmp_path / "track.png")
    top = figure.axes[1].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((result.mean + 2 * result.variance.sqrt())[3, :, 1].max())
    assert figure.axes[1].lines[1].get_ydata().tolist() == truth[3, :, 1].tolist()
    for options, message in [
        ({}, "sequence="),
        ({"sequence": 300}, "sequence="),
        ({"sequence": 0, "states": [2]}, "some of 0 to 1"),
        ({"sequence": 0, "truth": truth[0, :, 0]}, "truth has shape"),
        ({"sequence": 0, "times": np.arange(5)}, "times has shape"),
    ]:
        with pytest.raises(torchkf.InputError, match=message):
            diagnostics.plot_track(result, **options)
