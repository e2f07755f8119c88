"""Steps fed as they come, saved states, and resuming."""

import math
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from tests.radio.solver.cases import Case, rms
from torchkf._support.errors import InputError
from torchkf.radio import Calibrator, Observation, SourceFlux, Visibilities

FIXTURE = Path(__file__).parent / "fixtures" / "state_v1"


def fed(calibrator, steps):
    for step in steps:
        calibrator.feed(step)
    return calibrator


def assert_identical(one, other):
    for name, table in one.solutions.tables.items():
        for field in ("values", "sigmas", "weights"):
            assert torch.equal(getattr(table, field).nan_to_num(), getattr(other.solutions[name], field).nan_to_num())
    assert {**one.summary, "seconds": 0} == {**other.summary, "seconds": 0}


def test_estimates_are_there_from_the_first_step():
    case = Case(snr=30, steps=4)
    with Calibrator(case.observation, case.sky, "clock,tec") as calibrator:
        assert calibrator.estimate() is None
        for step in case.steps():
            now = fed(calibrator, [step]).estimate()
            error = now.values["clock"] - case.values["clock"][step.step]
            assert now.time == step.time
            assert (error.abs() <= 4 * now.sigmas["clock"]).all()
            calibrator.finish()
        assert now.locked.all()
        assert rms(error) < 5e-11
        assert_identical(calibrator.finish(), case.solve())
        with pytest.raises(InputError, match="not later than"):
            calibrator.feed(case.list[0])


@pytest.mark.parametrize("saved_after", [1, 7, 17])
def test_a_resumed_run_is_identical(saved_after, tmp_path):
    case = Case(steps=20, snr=3, jumps=1, gaps=1, gap_steps=4, interference=0.01, channels=20)
    with Calibrator(case.observation, case.sky, "clock,tec", state=tmp_path) as calibrator:
        fed(calibrator, case.steps(0, saved_after)).save()
        fed(calibrator, case.steps(saved_after, saved_after + 2))  # and then it crashes
    assert_identical(case.solve(state=tmp_path, resume=True), case.solve())


def test_a_state_is_neither_replaced_nor_misused(tmp_path):
    case = Case(steps=17, stations=4, snr=50)
    first = case.solve(state=tmp_path, resume=True)
    with pytest.raises(InputError, match="pass --resume"):
        case.solve(state=tmp_path)
    with pytest.raises(InputError, match=r"--solve was .clock, tec, log_scale., and is now .clock, log_scale."):
        case.solve("clock", state=tmp_path, resume=True)
    for other in (Case(steps=3, stations=4), Case(steps=17, stations=4, snr=5)):
        with pytest.raises(InputError, match=r"not from these data|cannot resume"):
            other.solve(state=tmp_path, resume=True)
    (tmp_path / "journal.bin").write_bytes(b"short")
    with pytest.raises(InputError, match="shorter than the saved state"):
        case.solve(state=tmp_path, resume=True)
    assert_identical(case.solve(state=tmp_path, overwrite=True), first)


def turned(step):
    return replace(step, data=step.data * torch.tensor(0.3j).exp())


def flagged(step):
    return replace(step, weight=step.weight.index_fill(0, torch.tensor([2]), 0.0) if step.step == 0 else step.weight)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda case: case.list.__setitem__(1, turned(case.list[1])), "step 1 differs in its visibilities"),
        (lambda case: setattr(case, "list", list(map(flagged, case.list))), "step 0 differs in its flags or weights"),
        (lambda case: case.list[2].uvw.neg_(), "step 2 differs in its uvw"),
        (lambda case: case.sky.shape[1].fill_(1e-3), "shape of source .*1 was 0.0"),
        (lambda case: case.sky.reference_frequency[0].mul_(2), "reference frequency of source"),
        (lambda case: setattr(case, "observation", replace(case.observation, phase_centre=(0.1, 0.2))), "phase centre"),
        (lambda case: {"flux": case.sky.names[1]}, "log_flux .labels. was"),
        (lambda case: {"column": "OTHER"}, "--column was 'DATA', and is now 'OTHER'"),
    ],
)
def test_resuming_names_what_has_changed(change, message, tmp_path):
    case = Case(steps=3, stations=4, channels=4, sources=2, effects="phase")

    def opened(flux=case.sky.names[0], column="DATA"):
        terms, options = ["phase", SourceFlux([flux])], {"resume": True, "identity": {"--column": column}}
        with Calibrator(case.observation, case.sky, terms, state=tmp_path, **options) as calibrator:
            calibrator.check_resumed(case)
            fed(calibrator, case.steps(calibrator.steps)).save()

    opened()
    opened()
    options = change(case)
    with pytest.raises(InputError, match=message):
        opened(**options if isinstance(options, dict) else {})


def test_a_state_folder_serves_one_calibration_at_a_time(tmp_path):
    case = Case(steps=2, stations=4)
    with Calibrator(case.observation, case.sky, "clock", state=tmp_path) as first:
        fed(first, case.steps()).save()
        with pytest.raises(InputError, match="in use by another"):
            Calibrator(case.observation, case.sky, "clock", state=tmp_path, overwrite=True)
    with Calibrator(case.observation, case.sky, "clock", state=tmp_path, resume=True) as second:
        assert second.steps == 2


def fixture_data():
    """Three stations that see a unit source, from formulas that no change to the simulator can alter."""
    frequencies, times = 1.2e8 + 5e6 * torch.arange(8).double(), 5e9 + 6 * torch.arange(4).double()
    first, second = torch.triu_indices(3, 3, 1)
    observation = Observation(
        stations=("A", "B", "C"),
        positions=torch.tensor([3.8e6, 4.6e5, 5.1e6]).double() + 100 * torch.eye(3),
        antenna1=first,
        antenna2=second,
        phase_centre=(1.0, 0.9),
        frequencies=frequencies,
        correlations=("XX", "YY"),
        times=times,
        interval=6.0,
        channel_widths=torch.full_like(frequencies, 2e5),
    )
    clock, tec = torch.tensor([[0, 12e-9, -7e-9], [0, 0.03, 0.05]], dtype=torch.float64)
    gains = torch.exp(1j * (math.tau * frequencies * clock[:, None] - 8.44797245e9 * tec[:, None] / frequencies))
    noise = 0.003 * torch.exp(1j * torch.arange(4 * 48).double().square()).view(4, *observation.shape)
    data, ones = (gains[first] * gains[second].conj())[..., None] + noise, torch.ones(observation.shape)
    uvw = observation.positions[second] - observation.positions[first]
    return observation, [Visibilities(n, float(times[n]), data[n], ones, uvw, ones + 0j) for n in range(4)], clock


@pytest.mark.parametrize("version", [1, 2])
def test_every_format_still_resumes(version, tmp_path):
    """The fixture was saved after two steps of `fixture_data`, which are not fed again."""
    observation, steps, clock = fixture_data()
    state = shutil.copytree(FIXTURE.with_name(f"state_v{version}"), tmp_path / "state")
    with Calibrator(observation, None, "clock,tec", state=state, resume=True) as calibrator:
        assert calibrator.steps == 2
        calibrator.check_resumed(SimpleNamespace(steps=lambda start, stop: steps[start:stop]))
        with pytest.raises(InputError, match="step 0 differs"):
            calibrator.check_resumed(SimpleNamespace(steps=lambda start, stop: map(turned, steps[start:stop])))
        fed(calibrator, steps[2:3]).save()
    with Calibrator(observation, None, "clock,tec", state=state, resume=True) as calibrator:
        result = fed(calibrator, steps[3:]).finish()
    assert result.tracked.shape == (4, 3)
    assert result.locked
    assert (result.values["clock"] - clock).abs().max() < 1e-11


def test_a_state_of_other_baselines_is_refused(tmp_path):
    observation, _, _ = fixture_data()
    fewer = replace(observation, antenna1=observation.antenna1[:2], antenna2=observation.antenna2[:2])
    with pytest.raises(InputError, match="saved for other data"):
        Calibrator(fewer, None, "clock,tec", state=shutil.copytree(FIXTURE, tmp_path / "state"), resume=True)
