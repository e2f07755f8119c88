"""Each term is recovered from data that it corrupted."""

import math
from dataclasses import replace

import pytest
import torch

from tests.radio.solver.cases import Case, Faraday, rms
from torchkf.radio import Clock, Gain, MeasurementEquation, SourceFlux, SourcePosition, Tec

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("scenario", "clock", "tec"),
    [
        ({}, 3e-11, 4e-4),
        ({"snr": 2, "channels": 30, "steps": 30}, 1e-10, 1e-3),
        ({"clock_sigma": 5e-7, "tec_sigma": 1.0, "channels": 600, "stations": 5, "steps": 6, "snr": 2}, 6e-11, 6e-4),
        ({"low_frequency": 30e6, "high_frequency": 70e6, "channels": 40, "tec_sigma": 0.3}, 3e-11, 1e-4),
        ({"timescale": 20.0, "tec_sigma": 0.1, "clock_drift": 1e-10}, 6e-11, 6e-4),
        ({"channels": 4, "clock_sigma": 5e-9}, 5e-11, 6e-4),
        ({"steps": 1, "snr": 30}, 3e-11, 4e-4),
        ({"correlations": 1}, 4e-11, 5e-4),
    ],
    ids=["plain", "faint", "huge", "low band", "fast", "four channels", "one step", "one correlation"],
)
def test_clock_and_tec(scenario, clock, tec):
    case = Case(**scenario)
    result = case.solve()
    assert result.locked
    case.check(result, "clock", clock)
    case.check(result, "tec", tec)
    assert 0.75 < result.summary["reduced_chi2_after"] < 1.15 < result.summary["reduced_chi2_before"]


@pytest.mark.parametrize("effects", ["clock,tec", "clock,screen"])
def test_noise_free_data(effects):
    case = Case(snr=math.inf, effects=effects, stations=12, steps=6)
    assert rms(case.errors(case.solve())[0]) < 1e-14


@pytest.mark.parametrize("circular", [False, True])
def test_gain(circular):
    case = Case(effects="gain", correlations=4, channels=3)
    if circular:
        case.observation = replace(case.observation, correlations=("RR", "RL", "LR", "LL"))
    result = case.solve()
    case.check(result, "log_amplitude", 0.02, "amplitude")
    case.check(result, "gain_phase", 0.02, "phase")
    assert result.solutions["phase"].axes["pol"] == (("RR", "LL") if circular else ("XX", "YY"))
    assert result.summary["noise"] == pytest.approx(1, abs=0.1)


def test_phase_from_one_channel():
    case = Case(effects="phase", channels=1, correlations=1)
    case.check(case.solve(), "phase", 0.03)


def test_faint_data_are_summed_to_lock_on():
    case = Case(effects="clock", snr=0.3, channels=30, steps=24)
    case.check(case.solve(), "clock", 2e-10)


@pytest.mark.parametrize("filter", ["extended", "unscented"])
def test_screen_and_its_tec_by_direction(filter):
    case = Case(effects="clock,screen", stations=16, steps=8)
    result = case.solve(filter=filter)
    case.check(result, "clock", 1e-11)
    table, truth = result.solutions["tec"], case.simulation.truth["tec"]
    assert table.axes["dir"] == truth.axes["dir"] == tuple(result.solutions.directions)
    relative = truth.values - truth.values[:, :1]
    assert rms(table.values - relative) < 1e-4 < rms(relative) / 30
    assert 0.4 < rms(((table.values - relative) / table.sigmas)[:, 1:]) < 1.7


def test_pointing():
    case = Case(layout="wsrt", effects="pointing", channels=8)
    case.check(case.solve(), "pointing", 1e-4)


def test_gains_for_each_patch():
    case = Case(sources=3, stations=12, steps=5, channels=20)
    equation = MeasurementEquation(case.observation, case.sky, [Gain(per_patch=True)])
    random = torch.rand(2, 12, 3, 2, generator=torch.Generator().manual_seed(0)).double() * 2 - 1
    values = {"patch_log_amplitude": 0.4 * random[0], "patch_gain_phase": 3 * random[1]}
    case.observe(equation, {name: x.expand(5, -1, -1, -1) for name, x in values.items()}, case.simulation.noise / 3)
    result = case.solve("gain", per_patch="gain")
    assert list(result.solutions["phase"].axes) == ["time", "ant", "dir", "pol"]
    case.check(result, "patch_log_amplitude", 0.03, "amplitude")
    case.check(result, "patch_gain_phase", 0.03, "phase")


def test_flux_and_position_of_a_source():
    case = Case(stations=12, steps=6)
    names = case.sky.names[2:3]
    terms = [Clock(), Tec(), SourceFlux(names), SourcePosition(names)]
    wrong = {"log_flux": 0.3, "offset_l": 1e-4, "offset_m": -6e-5}
    values = case.values | {name: torch.full((6, 1), x).double() for name, x in wrong.items()}
    case.observe(MeasurementEquation(case.observation, case.sky, terms), values, case.simulation.noise)
    result = case.solve(solve_flux=names, solve_position=names)
    for name, kind, bound in (("log_flux", "flux", 0.01), ("offset_l", "offsetl", 1e-6), ("offset_m", "offsetm", 1e-6)):
        assert rms(case.errors(result, name, kind)[0]) < bound
    case.check(result, "clock", 3e-11)


def test_a_users_full_jones_term():
    case = Case(correlations=4, steps=6)
    case.sky.stokes[:, 1] = 0.3 * case.sky.stokes[:, 0]
    terms = [Clock(), Tec(), Faraday()]
    values = case.values | {"rotationmeasure": torch.linspace(-0.05, 0.08, 8).double().expand(6, 8)}
    case.observe(MeasurementEquation(case.observation, case.sky, terms), values, case.simulation.noise)
    result = case.solve(["clock", "tec", Faraday()])
    case.check(result, "rotationmeasure", 2e-3)
    clean = MeasurementEquation(case.observation, case.sky)({}, case.list[3].uvw)
    assert rms(result.corrected(case.list[3]) - clean) == pytest.approx(case.simulation.noise, rel=0.1)


@pytest.mark.parametrize(
    ("effects", "scale", "weight"), [("clock,tec", 1e-9, 4e9), ("gain", 2e6, 5e-13), ("gain", 1e-6, 1.0)]
)
def test_the_scale_of_data_and_weights_does_not_matter(effects, scale, weight):
    case = Case(effects=effects, steps=5)
    plain = case.solve()
    case.list = [replace(step, data=step.data * scale, weight=step.weight * weight) for step in case.list]
    scaled = case.solve()
    for name, table in plain.solutions.tables.items():
        factor = scale**0.5 if table.kind == "amplitude" else 1
        assert ((scaled.solutions[name].values / factor - table.values).abs() <= 0.01 * table.sigmas).all()
    assert scaled.summary["reduced_chi2_after"] == pytest.approx(plain.summary["reduced_chi2_after"], rel=1e-3)
    assert rms(scaled.residuals(case.list[2])) == pytest.approx(case.simulation.noise * scale, rel=0.1)


def test_a_model_column_stands_in_for_the_sky():
    case = Case(steps=5)
    expected, sky = case.solve().values["clock"], MeasurementEquation(case.observation, case.sky)
    case.list = [replace(step, model=sky({}, step.uvw)) for step in case.list]
    torch.testing.assert_close(case.solve(sky=None).values["clock"], expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("solve", "noise"), [("clock,tec", 0.0), ("gain,clock,tec", 0.05)])
def test_a_source_that_long_baselines_resolve_away(solve, noise):
    case = Case(sources=1, stations=16, steps=3, channels=20)
    case.sky.shape[0, :2], case.sky.stokes[0, 0] = 0.001, 10.0
    case.observe(MeasurementEquation(case.observation, case.sky, [Clock(), Tec()]), case.values, noise)
    with pytest.warns(UserWarning, match="no signal"):
        result = case.solve(solve)
    assert (result.values["clock"] - case.values["clock"])[:, :3].abs().max() < 2e-10
    assert not result.summary["stations"][case.observation.stations[-1]]["locked"]


def test_phases_that_change_at_random_from_step_to_step():
    case = Case(effects="gain", steps=8)
    random = torch.rand(2, 8, 8, 2, generator=torch.Generator().manual_seed(0)).double() * 2 - 1
    values = {"log_amplitude": random[0], "gain_phase": math.pi * random[1]}
    case.observe(case.simulation.equation, values, case.simulation.noise)
    result = case.solve()
    case.check(result, "gain_phase", 0.04, "phase")
    case.check(result, "log_amplitude", 0.04, "amplitude")
