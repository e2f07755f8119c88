"""Smoothing, the fitted process noise, and the rounding of whole turns."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.radio.solver.cases import Case, rms
from torchkf import Gaussian
from torchkf.kernels.kalman.large import absorbed
from torchkf.radio import Calibrator, MeasurementEquation, Phase
from torchkf.radio.kernels import multipliers
from torchkf.radio.kernels.trend import inverses
from torchkf.radio.kernels.triangles import Triangles
from torchkf.radio.solver.evidence import exponents
from torchkf.radio.solver.locking.turns import Turns
from torchkf.radio.solver.refining import adjoint, record
from torchkf.radio.solver.refining.series import Series
from torchkf.radio.solver.refining.smoothing import RunOutline, SecondPass
from torchkf.radio.solver.refining.tuning import tune
from torchkf.radio.turbulence import turbulence_modes


def second_pass(case, solve, trends=True):
    with Calibrator(case.observation, case.sky, solve) as calibrator:
        for step in case.steps():
            calibrator.feed(step)
        steps = record.RunRecord(calibrator._problem, calibrator._journal, calibrator._tracker.wrap_table(), None)
        noise = tune(steps, trends=trends)
        yield steps, noise, SecondPass(steps.layout, RunOutline.of(steps), noise, trends=trends, compiled=True)


@pytest.mark.parametrize(("solve", "trends"), [("clock,tec", True), ("clock,tec", False), ("gain,clock", True)])
def test_the_kernel_equals_the_core_filter(solve, trends, monkeypatch):
    monkeypatch.setattr(adjoint, "LARGEST_FOR_KERNEL", 40)
    monkeypatch.setattr(record, "_RUN_ELEMENTS", 6000)
    for steps, _, second in second_pass(Case(jumps=1, gaps=1, gap_steps=3, steps=25), solve, trends):
        assert second.compiled
        assert len(steps.runs) > 1
        quick, second.compiled = list(second.run(steps.__getitem__, steps.runs, smooth=True)), False
        for ours, core in zip(quick, second.run(steps.__getitem__, steps.runs, smooth=True), strict=True):
            sigma = core.cov.diagonal(dim1=-2, dim2=-1).sqrt()
            assert ours[:2] == core[:2]
            torch.testing.assert_close(ours.log_likelihood, core.log_likelihood, rtol=0, atol=1e-2)
            assert ((ours.mean - core.mean) / sigma).abs().max() < 1e-3
            assert ((ours.cov - core.cov) / (sigma[:, None] * sigma[..., None])).abs().max() < 1e-3


@pytest.mark.parametrize(
    ("scenario", "served"),
    [
        ({}, "all"),
        ({"snr": 1000, "gaps": 1, "gap_steps": 8}, "all"),
        ({"low_frequency": 158e6, "high_frequency": 160e6, "snr": 300}, "some"),
        ({"low_frequency": 159.5e6, "high_frequency": 160e6, "snr": 3000}, "none"),
    ],
)
def test_the_quick_smoother_equals_the_careful_one_or_steps_aside(scenario, served, monkeypatch):
    monkeypatch.setattr(record, "_RUN_ELEMENTS", 1000)
    found, smooth = [], multipliers.Multipliers.smooth
    monkeypatch.setattr(multipliers.Multipliers, "smooth", lambda *given: found.append(smooth(*given)) or found[-1])
    for steps, _, second in second_pass(Case(steps=24, **scenario), "clock,tec"):
        quick = list(second.run(steps.__getitem__, steps.runs, smooth=True))
        assert served == ("none" if found[0] is None else "some" if found[-1] is None else "all")
        monkeypatch.setattr(multipliers, "_SHARPEST", 0)
        for ours, careful in zip(quick, second.run(steps.__getitem__, steps.runs, smooth=True), strict=True):
            sigma = careful.cov.diagonal(dim1=-2, dim2=-1).sqrt()
            assert ((ours.mean - careful.mean) / sigma).abs().max() < 1e-4
            assert ((ours.cov - careful.cov) / (sigma[:, None] * sigma[..., None])).abs().max() < 1e-5


@pytest.mark.parametrize(("k", "drifting", "steady"), [(1, 0, False), (2, 2, True), (3, 2, False)])
def test_the_kernel_scores_trial_noises_as_the_core_filter_does(k, drifting, steady):
    """With gaps, jumps, uneven steps, and values whose errors are the same to one part in a thousand."""
    torch.manual_seed(k)
    root = 1e-3 * (torch.randn(3, 30, 1, k) + 1e-3 * torch.randn(3, 30, k, k)).double()
    values = (root @ torch.randn(3, 30, k, 1).double())[..., 0] + 1e-4 * torch.randn(3, 30, k).cumsum(1)
    values[torch.rand(values.shape) < 0.2] = torch.nan
    extra = 40.0 * (torch.rand(values.shape) < 0.05 * (not steady)).double()
    noise = root @ root.mT + 1e-10 * torch.eye(k)
    series = Series(torch.zeros(3, k).long(), [slice(0, k)], drifting, values, noise, extra)
    ticks, trials = 1 + torch.rand(29).double() * (0.001 if steady else 5), -13 * torch.rand(7, 2, 3, k).double()
    found = replace(series, compiled=True).log_likelihood(ticks, trials)
    torch.testing.assert_close(found, series.log_likelihood(ticks, trials), rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("size", [1, 8, 19])
def test_symmetric_matrices_are_stored_as_their_lower_rows(size, compiled):
    matrices, triangles = torch.randn(3, size, size).double(), Triangles(size, torch.device("cpu"), compiled=compiled)
    matrices, (rows, columns) = matrices + matrices.mT, torch.tril_indices(size, size)
    packed = triangles.packed(matrices)
    assert torch.equal(packed, matrices[:, rows, columns])
    assert torch.equal(packed[:, triangles.diagonal], matrices.diagonal(dim1=1, dim2=2))
    assert torch.equal(triangles.unpacked(torch.nn.functional.pad(packed, (5, 2)), 5), matrices)


@pytest.mark.parametrize("size", [5, 128, 203, 256])
def test_matrices_that_are_taken_in_blocks_or_padded_give_the_dense_results(size):
    factors = torch.randn(2, size, 2 * size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    both, zeros = factors @ factors.mT / size, torch.zeros(size, dtype=torch.float64)
    torch.testing.assert_close(inverses(both), both.inverse())
    torch.testing.assert_close(absorbed(zeros, *both, zeros, zeros)[1], (both[0].inverse() + both[1]).inverse())


def test_each_station_gets_the_process_noise_that_it_has():
    case = Case(effects="phase", steps=100, channels=2)
    sigma = torch.tensor([0, 0, 0, 0, 0.05, 0.05, 0.3, 0.3]).double()
    walk = (sigma * torch.randn(100, 8, generator=torch.Generator().manual_seed(0))).cumsum(0)
    case.observe(MeasurementEquation(case.observation, case.sky, [Phase()]), {"phase": walk}, case.simulation.noise)
    for steps, noise, _ in second_pass(case, "phase"):
        found = (noise.level.diagonal()[:8] * steps.problem.tick).sqrt()
    assert found[1:4].max() < 0.004
    assert (found[4:] / sigma[4:]).log().abs().max() < math.log(1.6)


def test_independent_parts_of_the_state_may_be_solved_apart(monkeypatch):
    case = Case(effects="gain", steps=6, gaps=1, gap_steps=2)
    whole = case.solve()
    monkeypatch.setattr(exponents, "_SMALLEST_TO_SPLIT", 1)
    for name, table in case.solve().solutions.tables.items():
        assert ((table.values - whole.solutions[name].values).abs() <= 1e-3 * table.sigmas).all()
        torch.testing.assert_close(table.sigmas, whole.solutions[name].sigmas, rtol=1e-3, atol=0)


@pytest.mark.parametrize("turbulent", [False, True])
def test_tec_is_correlated_between_stations_where_the_data_show_it(turbulent):
    case = Case(effects="tec", stations=24, steps=60, channels=8, sources=1, correlations=1, snr=1.5)
    patterns, power = turbulence_modes(case.observation.positions)
    draws = torch.randn(60, 23, generator=torch.Generator().manual_seed(0), dtype=torch.float64).cumsum(0)
    walk = 1e-3 * (draws * (0.4 * power.clamp_min(0).sqrt() if turbulent else 1.0)) @ patterns.mT
    case.observe(case.simulation.equation, {"tec": walk}, case.simulation.noise)
    for steps, noise, _ in second_pass(case, "tec"):
        found = noise.level[:24, :24] * steps.problem.tick
    expected = 1e-6 * 0.16 * power.clamp_min(0)
    if turbulent:
        assert ((patterns * (found @ patterns)).sum(0) / expected)[-12:].log().abs().max() < math.log(2)
        assert 0.85 < rms(case.errors(case.solve(), "tec")[1]) < 1.15
    else:
        assert torch.equal(found, found.diag().diag())


def test_coefficients_of_a_screen_that_few_stations_cannot_see_are_not_taken_for_quick_changes():
    """Each step alone would fit 1 / 2 in chi-square for each of the 7 clocks, and more for the screen."""
    case = Case(effects="clock,screen", channels=8, steps=24)
    result, run = case.solve(), case.simulation
    errors = torch.stack([step.data - result.residuals(step) - run.signal(step.step) for step in case.list])
    assert (errors / run.noise).abs().square().sum() / len(errors) < 2


def test_smoothing_beats_filtering():
    case = Case(steps=40, snr=3, channels=30)
    smoothed, filtered = case.solve(), case.solve(smooth=False)
    torch.testing.assert_close(filtered.solutions["tec"].values, smoothed.filtered["tec"].values)
    assert rms(case.errors(smoothed, "tec")[0]) < 0.8 * rms(case.errors(filtered, "tec")[0])


@given(st.lists(st.integers(-20, 20), min_size=12, max_size=12), st.floats(-2.5, 2.5))
def test_turns_are_rounded_together_when_they_share_an_error(turns, shared):
    """Alone, about a quarter of these would round the wrong way."""
    whole, index = math.tau * torch.tensor(turns).double(), torch.arange(12)
    belief = Gaussian(whole + shared + torch.linspace(-0.9, 0.9, 12), 0.5**2 * torch.eye(12).double() + 2.0**2)
    table = Turns.start(12, whole).best_table(belief, index, index >= 0)
    torch.testing.assert_close(table[:, 0], whole)
    assert (table[:, 1] > 0.005).all()  # the turn that they share is in some doubt
