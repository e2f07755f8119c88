"""Steps fed as they come, saved states, and resuming."""

import shutil
from pathlib import Path

import pytest
import torch

from tests.radio.solver.cases import Case, rms
from torchkf._support.errors import InputError
from torchkf.radio import Calibrator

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
    with pytest.raises(InputError, match="other data, another sky model or other options"):
        case.solve("clock", state=tmp_path, resume=True)
    for other in (Case(steps=3, stations=4), Case(steps=17, stations=4, snr=5)):
        with pytest.raises(InputError, match="not from these data"):
            other.solve(state=tmp_path, resume=True)
    (tmp_path / "journal.bin").write_bytes(b"short")
    with pytest.raises(InputError, match="shorter than the saved state"):
        case.solve(state=tmp_path, resume=True)
    assert_identical(case.solve(state=tmp_path, overwrite=True), first)


def fixture_case():
    return Case(stations=3, channels=8, steps=4, snr=100)


def test_the_first_format_still_resumes(tmp_path):
    """The fixture was saved after two steps of `fixture_case`. The first is blanked, so it cannot be read again."""
    case = fixture_case()
    case.flag(slice(None), slice(0, 1))
    result = case.solve(state=shutil.copytree(FIXTURE, tmp_path / "state"), resume=True)
    assert result.tracked.all()
    assert rms(case.errors(result)[0]) < 3e-11
