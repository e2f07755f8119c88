"""The calibrator on a stand-in device that holds values: what it asks of the device, and what it finds."""

from dataclasses import replace

import pytest
import torch

from experiments.calibration.launches import DEVICE, each_step, stand_in
from tests.radio.solver.cases import Case
from tests.radio.solver.test_evidence import CHAINS
from torchkf.radio import Calibrator
from torchkf.radio.solver.problem import CalibrationProblem


def on_host(case, solve, **options):
    """Steered as on a device, and so linearised at the same points."""
    with Calibrator(case.observation, case.sky, solve, compiled=False, **options) as calibrator:
        calibrator._problem.steers = True
        for step in case.list:
            calibrator.feed(step)
        return calibrator.estimate(), calibrator.finish(warn=False)


def assert_same(found, expected, sigmas=0.02, rtol=0.01):
    for name, sigma in expected.sigmas.items():
        assert ((found.values[name].cpu() - expected.values[name]).abs() <= sigmas * sigma).all()
        torch.testing.assert_close(found.sigmas[name].cpu(), sigma, rtol=rtol, atol=0)


@pytest.mark.parametrize("chain", [name for name in CHAINS if "Compiled" not in name])
def test_the_information_pass_never_waits_and_can_be_captured(chain):
    """A graph can hold no copy to or from the host. A screen's axes are one, which the frame then remembers."""
    case = Case(stations=3, channels=2, steps=1, correlations=4, sources=2)
    with stand_in() as counts:
        problem = CalibrationProblem(case.observation.to(DEVICE), case.sky.to(DEVICE), CHAINS[chain](case.sky.names))
        step, levels = case.list[0].to(DEVICE), torch.ones(3, dtype=torch.float64, device=DEVICE)
        counts.waits = counts.copies = 0
        snapshot = problem.reducer.reduce(step, sample_noise=True)
        assert counts.copies == 0
        for _ in range(2):
            counts.copies = 0
            problem.engine.evaluate(snapshot, 0 * problem.engine.layout.unit, levels > 0, levels)
    assert counts.waits == counts.copies == 0


@pytest.mark.parametrize("solve", ["clock,tec", "gain", "clock,screen"])
def test_a_tracking_step_takes_few_launches_and_one_wait(solve, monkeypatch):
    """Even where the changes are so quick that the host linearises again, and with a Gaussian in the sky."""
    sky, found, passes, evaluate = Case(steps=1, sources=3).sky, [], [], CalibrationProblem.evaluate
    sky.shape[0] = torch.tensor([1e-4, 5e-5, 1.0])
    for stations in (4, 9):
        case = Case(effects=solve, stations=stations, steps=3, correlations=4, sky=sky, snr=100, timescale=60)
        with stand_in() as counts, Calibrator(case.observation.to(DEVICE), case.sky, solve) as calibrator:
            found.append(each_step(calibrator, case.list, counts)[2])
            now = calibrator.estimate()
            now = replace(now, **{x: {k: v.cpu() for k, v in getattr(now, x).items()} for x in ("values", "sigmas")})
    assert found[0] == found[1]
    assert found[0][0] <= 150
    assert found[0][1] == 1
    monkeypatch.setattr(CalibrationProblem, "evaluate", lambda *x, **named: passes.append(1) or evaluate(*x, **named))
    with Calibrator(case.observation, case.sky, solve) as calibrator:
        for step in case.list:
            passes.clear()
            calibrator.feed(step)
        assert len(passes) > 1
        assert_same(now, calibrator.estimate(), 0.2, 0.03)  # each stops once chi-square is within 1 of its least


@pytest.mark.parametrize(
    ("solve", "filter", "finish"), [("clock,tec", "unscented", True), ("clock,screen", "extended", False)]
)
def test_the_device_finds_what_the_host_does_through_a_jump_and_a_resume(solve, filter, finish, tmp_path):
    case = Case(effects=solve, stations=4, steps=4, jumps=1, sources=3, screen_sigma=0.002)
    case.list[0].data[0, :6] *= -1  # which the gate cuts, and then excuses
    now, expected = on_host(case, solve, filter=filter)
    options = {"filter": filter, "state": tmp_path, "resume": True}
    with stand_in():
        with Calibrator(case.observation.to(DEVICE), case.sky, solve, **options) as calibrator:
            calibrator.feed(case.list[0])
            calibrator.save()
        with Calibrator(case.observation.to(DEVICE), case.sky, solve, **options) as calibrator:
            for step in case.list[calibrator.steps :]:
                calibrator.feed(step)
            assert_same(calibrator.estimate(), now)
            found = calibrator.finish(warn=False).solutions.tables if finish else {}
    assert expected.summary["jumps"]
    for name, table in found.items():
        assert ((table.values - expected.solutions[name].values).abs() <= 0.02 * table.sigmas).all()
