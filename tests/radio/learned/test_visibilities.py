import csv
import math
from pathlib import Path

import pytest
import torch

import torchkf
from torchkf.cli.main import main
from torchkf.learn import evaluate, fit, load_evolution
from torchkf.radio import CalibrationFilter, Scenario, calibrate, simulate
from torchkf.radio.learned import CalibrationModule, MeasurementSetData, SimulatedVisibilities, Weather
from torchkf.radio.learned.evolution import load_ionosphere

SMALL = {"stations": 5, "channels": 8, "correlations": 1, "sources": 1, "steps": 8, "snr": 10}


def first_batch(data, epoch=0):
    loader = data.train_dataloader()
    loader.sampler.set_epoch(epoch)
    return next(iter(loader))


@pytest.mark.slow
def test_the_simulator_draws_anew_in_each_epoch_and_its_walks_have_their_variance():
    scenario = SMALL | {"effects": "clock,tec", "steps": 50, "interval": 4}
    data = SimulatedVisibilities(scenario, weather=Weather(), random_walks={"clock": 1e-22}, sequences=(6, 1, 1))
    first, again, later = (first_batch(data, epoch) for epoch in (0, 0, 1))
    assert torch.equal(first.data, again.data)
    assert len(torch.cat([first.truth["tec"], later.truth["tec"]])[:, 0, 1].unique()) == 8
    # A difference between two stations gains twice the variance of one.
    assert first.truth["clock"].diff(dim=1)[..., 1:].var() == pytest.approx(2 * 4e-22, rel=0.2, abs=0)
    values = {name: each[2, 7] for name, each in first.truth.items()}
    residual = first.data[2, 7] - data.simulation.equation(values, first.uvw[2, 7], float(first.time[2, 7]))
    assert (residual.abs().square() * first.weight[2, 7]).mean() == pytest.approx(1, abs=0.35)


def test_supervised_scores_are_those_of_the_filters_errors():
    data = SimulatedVisibilities(SMALL | {"effects": "tec"}, batch_size=2)
    kf, batch = CalibrationFilter(data.observation, data.sky, "tec", learnable=True), first_batch(data)
    module, out = CalibrationModule(kf, loss="state_likelihood", burn_in=2), kf(*batch[:4])
    unit, part = kf.equation.quantities[0].sigma, (..., slice(2, None), slice(1, None))
    belief = torch.distributions.Normal(out.values["tec"][part] / unit, out.sigmas["tec"][part] / unit)
    scores = module(batch)
    torch.testing.assert_close(
        scores.loss("state_likelihood"), -belief.log_prob(batch.truth["tec"][part] / unit).mean()
    )
    torch.testing.assert_close(scores.data_surprise, -out.step_log_likelihood[:, 2:].sum())
    torch.testing.assert_close(
        module(dict(zip(("data", "weight", "uvw", "time"), batch, strict=False)) | batch.truth), scores
    )
    assert torch.autograd.grad(scores.loss("state_likelihood"), kf.dynamics.log_level["tec"])[0].abs() > 0
    with pytest.raises(torchkf.InputError, match="needs the true values"):
        module(batch[:4])


def test_a_sequence_that_does_not_lock_is_left_out():
    data = SimulatedVisibilities(SMALL | {"effects": "tec", "stations": 7}, batch_size=2)
    module = CalibrationModule(CalibrationFilter(data.observation, data.sky, "tec", learnable=True))
    batch = first_batch(data)
    batch.data[1] = torch.randn(batch.data[1].shape, dtype=batch.data.dtype, generator=torch.Generator().manual_seed(0))
    with pytest.warns(UserWarning, match="did not lock"):
        both = module(batch[:4])
    torch.testing.assert_close(both, module([each[:1] for each in batch[:4]]))


def test_a_rough_sky_counts_once_the_model_error_allows_it():
    data = SimulatedVisibilities(SMALL | {"effects": "tec", "snr": 100, "steps": 4}, batch_size=1)
    batch, strict, lenient = first_batch(data), *(CalibrationModule(solve="tec", model_error=e) for e in (0.05, 0.3))
    batch.data.mul_(1 + 0.2 * (-1) ** torch.arange(10)[:, None, None])
    for module in (strict, lenient):
        module._suit(data)
    with pytest.warns(UserWarning, match="did not lock"):
        assert strict(batch).observed == 0 < lenient(batch).observed


@pytest.mark.slow
def test_process_noises_that_start_100_times_off_come_back_by_likelihood_alone(tmp_path):
    smaller = {"data.scenario.steps": 14, "data.sequences": [30, 1, 1], "trainer.max_epochs": 1}
    fit("visibilities_unsupervised", output=tmp_path, overrides=smaller, quiet=True)
    last = list(csv.DictReader((tmp_path / "metrics.csv").read_text().splitlines()))[-1]
    for name, truth in (("clock", 1e-22), ("tec", 1e-6)):
        assert abs(math.log(float(last[f"train/{name}_level"]) / truth)) < math.log(1.5)


def test_the_supervised_preset_trains_the_evolution(tmp_path):
    smaller = {f"data.scenario.{key}": value for key, value in SMALL.items()} | {"data.sequences": [2, 1, 1]}
    run = fit("visibilities", output=tmp_path, overrides=smaller | {"trainer.max_epochs": 1}, quiet=True)
    assert not torch.equal(
        load_evolution(run.checkpoint).network.head.weight, load_ionosphere("learned").network.head.weight
    )


@pytest.mark.slow
def test_fine_tuning_on_a_measurement_set_gives_a_checkpoint_for_calibrate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = "simulate -o sim --stations 6 --steps 26 --channels 12 --effects clock,tec --sources 1 --quiet"
    assert main(command.split()) == 0
    (path,), (sky,) = (list(map(str, Path("sim").glob(pattern))) for pattern in ("*.ms", "*.skymodel"))
    settings = {"data.path": path, "data.sky": sky, "data.steps": 6, "trainer.max_epochs": 2}
    run = fit("measurement_set", output="tuned", overrides=settings, quiet=True)
    report = evaluate("tuned/config.yaml", quiet=True)
    assert report["trained"]["innovation_nll"] < report["untrained"]["innovation_nll"]
    assert (
        main(f"calibrate {path} --sky {sky} --solve clock,tec --checkpoint {run.checkpoint} -o s.h5 --quiet".split())
        == 0
    )
    assert [starts.tolist() for starts in MeasurementSetData(path, sky=sky, steps=6).starts.values()] == [
        [0, 6],
        [12],
        [18],
    ]
    with pytest.raises(torchkf.InputError, match="too few"):
        MeasurementSetData(path, sky=sky, steps=10)
    fit("tuned/config.yaml", resume=True, quiet=True)


def test_a_measurement_set_is_read_as_calibrate_reads_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = "simulate -o sim --stations 4 --steps 6 --channels 6 --effects gain --sources 1 --snr 100 --quiet"
    assert main(command.split()) == 0
    assert main(["calibrate", "sim/simulation.ms", "-o", "gains.h5", "--quiet"]) == 0
    raw, corrected = (
        first_batch(MeasurementSetData("sim/simulation.ms", steps=2, select={"channel": "1~4"}, apply=earlier))
        for earlier in (None, "gains.h5")
    )
    assert raw.data.shape == (1, 2, 6, 4, 4)
    assert corrected.data[..., 0].angle().abs().max() < 0.05 < raw.data[..., 0].angle().abs().mean()
    with pytest.raises(torchkf.InputError, match="select has the key 'chanel'"):
        MeasurementSetData("sim/simulation.ms", select={"chanel": 1})


def test_auto_uses_the_learned_model_only_if_it_chooses_a_tec():
    options = {"stations": 5, "channels": 16, "correlations": 1, "sources": 1, "steps": 8}
    runs = [simulate(Scenario(effects=effects, **options)) for effects in ("clock,tec", "gain")]
    assert "learned_share" in calibrate(runs[0], runs[0].sky, "auto", dynamics="learned", quiet=True).summary
    with pytest.warns(UserWarning, match="the learned model was not used"):
        assert calibrate(runs[1], runs[1].sky, "auto", dynamics="learned", quiet=True).summary["solved"] == ["gain"]
