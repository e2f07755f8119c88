"""Data as they really come, and the verdict on them."""

from dataclasses import replace

import pytest
import torch

from tests.radio.solver.cases import Case, rms
from torchkf._support.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("effects", ["clock,tec", "gain", "clock,screen"])
@pytest.mark.parametrize("station", [0, 3])
def test_a_station_flagged_throughout_has_no_solution(station, effects):
    case = Case(effects=effects, steps=5, stations=10)
    case.flag(case.baselines_of(station))
    result = case.solve()
    assert result.locked
    assert result.summary["reference"] == case.observation.stations[int(station == 0)]
    assert result.summary["stations"][case.observation.stations[station]]["fault"] == "no data"
    for table in (table for table in result.solutions.tables.values() if "ant" in table.axes):
        assert table.values[:, station].isnan().all()
        assert table.weights.transpose(0, 1).flatten(1).mean(1).tolist() == [float(n != station) for n in range(10)]
    case.check(result, *(("gain_phase", 0.02, "phase") if effects == "gain" else ("clock", 4e-11)))


def test_a_feed_flagged_throughout_has_no_solution():
    case = Case(effects="gain", steps=5)
    case.flag((case.baselines_of(0), slice(None), 1))
    result = case.solve()
    assert result.solutions["amplitude"].weights[:, 0].mean(0).tolist() == [1, 0]
    case.check(result, "gain_phase", 0.02, "phase")


@pytest.mark.parametrize("spell", [slice(0, 5), slice(5, 11), slice(10, None)])
def test_another_reference_is_chosen_when_the_first_has_a_gap(spell):
    case = Case()
    case.flag(case.baselines_of(0), spell)
    result = case.solve()
    assert result.summary["reference"] == case.observation.stations[1]
    assert result.solutions["clock"].weights[:, 0].nonzero()[:, 0].tolist() == sorted(
        set(range(16)) - set(range(16)[spell])
    )
    case.check(result, "clock", 3e-11)


def test_solutions_stay_continuous_when_every_station_has_a_gap():
    case = Case(steps=24)
    for station in range(8):
        case.flag(case.baselines_of(station), slice(3 * station, 3 * station + 3))
    result = case.solve(reference=case.observation.stations[4])
    case.check(result, "clock", 1e-10)
    case.check(result, "tec", 1e-3)


def test_empty_steps_and_uneven_times():
    case = Case(steps=60)
    case.list = [case.list[n] for n in (0, 1, 2, 3, 5, 6, 7, 9, 10, 40, 41, 42, 44, 59)]
    case.values = {name: values[[step.step for step in case.list]] for name, values in case.values.items()}
    case.observation = replace(
        case.observation, times=torch.tensor([step.time for step in case.list], dtype=torch.float64)
    )
    for spell in (slice(0, 2), slice(6, 7)):
        case.flag(slice(None), spell)
    result = case.solve()
    assert result.solutions["clock"].weights.amin(1).tolist() == [0, 0, 1, 1, 1, 1, 0, 1, 1, 1, 1, 1, 1, 1]
    case.check(result, "clock", 4e-11)


def test_time_stamps_that_share_out_the_baselines():
    case, parts = Case(steps=8, snr=30), []
    for step in case.list:
        for half in (0, 1):
            mask = (torch.arange(28) % 2 == half)[:, None, None]
            parts.append(
                replace(
                    step,
                    time=step.time + 0.04 * half,
                    data=step.data * mask,
                    weight=step.weight * mask,
                    uvw=step.uvw * mask[:, 0],
                )
            )
    case.list, case.values = parts, {name: x.repeat_interleave(2, 0) for name, x in case.values.items()}
    case.observation = replace(case.observation, times=torch.tensor([step.time for step in parts], dtype=torch.float64))
    assert rms(case.errors(case.solve())[0]) < 2e-11


def test_interference_is_left_out():
    clean, hit = Case(snr=3), Case(snr=3, interference=0.03)
    errors = [rms(case.errors(case.solve())[0]) for case in (clean, hit)]
    assert errors[1] < 1.4 * errors[0]
    assert hit.solve().summary["outlier_share"] == pytest.approx(0.03, abs=0.01)
    with pytest.warns(UserWarning, match="not locked"):
        assert rms(hit.errors(hit.solve(robust=False))[0]) > 5 * errors[0]


@pytest.mark.parametrize("effects", ["clock,tec", "clock,screen"])
def test_interference_as_weak_as_the_signal_is_not_excused_while_turns_are_open(effects):
    case = Case(effects=effects, steps=4, snr=30, interference=0.02, interference_level=30)
    summary = case.solve().summary
    assert summary["locked"]
    assert summary["reduced_chi2_after"] < 1.2


def test_unflagged_zeros_and_absurd_values_are_ignored():
    case = Case(steps=6)
    for step, value in zip(case.list, (0, 1e30, torch.nan, torch.inf), strict=False):
        step.data[3:9, 2:5, 0] = value
    case.check(case.solve(), "clock", 4e-11)


@pytest.mark.parametrize(("effects", "size"), [("clock,tec", 50e-9), ("clock,tec", -8e-9), ("clock,screen", 50e-9)])
def test_a_clock_jump_is_found_at_its_step(effects, size):
    case = Case(effects=effects, jumps=1, jump_size=size, stations=10)
    result, (jump,) = case.solve(), case.simulation.jumps
    assert result.summary["jumps"] == [{"step": jump.step, "station": case.observation.stations[jump.station]}]
    assert case.errors(result)[0].abs().max() < 1e-10


def test_a_jump_of_the_reference_clock():
    case = Case(jumps=1)
    case.check(case.solve(reference=case.observation.stations[case.simulation.jumps[0].station]), "clock", 4e-11)


def test_a_station_returns_with_another_clock():
    case = Case(jumps=1, jump_size=-73e-9, steps=24)
    (jump,) = case.simulation.jumps
    case.flag(case.baselines_of(jump.station), slice(jump.step - 3, jump.step + 3))
    assert case.errors(case.solve())[0].abs().max() < 2e-10


@pytest.mark.parametrize("effects", ["clock,tec", "gain"])
@pytest.mark.parametrize("station", [0, 5])
def test_a_station_with_noise_alone_is_named(station, effects):
    case, generator = Case(effects=effects, steps=8), torch.Generator().manual_seed(0)
    for step in case.list:
        rows = case.baselines_of(station)
        step.data[rows] = case.simulation.noise * torch.randn(7, 12, 2, dtype=torch.complex64, generator=generator)
    with pytest.warns(UserWarning, match=f"no signal .* {case.observation.stations[station]}$"):
        result = case.solve()
    assert not result.locked
    assert [x["locked"] for x in result.summary["stations"].values()] == [n != station for n in range(8)]
    case.check(result, *(("gain_phase", 0.02, "phase") if effects == "gain" else ("clock", 4e-11)))
    assert result.residuals(case.list[2])[case.baselines_of(station)].isnan().all()


@pytest.mark.parametrize(
    "scenario",
    [{}, {"snr": 1}, {"snr": torch.inf}, {"correlations": 1}, {"effects": "gain"}, {"effects": "clock,screen"}],
)
def test_a_wrong_sky_is_not_locked(scenario):
    case = Case(sources=6, steps=4, stations=10, **scenario)
    other = Case(sources=6, steps=1, seed=5).sky
    with pytest.warns(UserWarning, match="not locked"):
        assert not case.solve(sky=other).locked


def test_a_narrow_band_cannot_part_clock_from_tec():
    case = Case(low_frequency=130e6, high_frequency=130.5e6, steps=6)
    with pytest.warns(UserWarning, match="whole turns"):
        result = case.solve()
    assert rms(case.errors(result)[1]) < 2
    assert result.summary["reduced_chi2_after"] < 1.1


def test_constant_phase_offsets_ask_for_a_phase_term():
    case = Case(effects="clock,tec,phase", gain_sigma=0.0, snr=100, steps=6)
    with pytest.warns(UserWarning, match="solve for phase or gain too"):
        case.solve("clock,tec")
    case.check(case.solve(), "clock", 1e-10)


def test_no_usable_data():
    case = Case(steps=2)
    case.flag(slice(None))
    with pytest.raises(InputError, match="no usable data"):
        case.solve()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solve": "clok"}, "did you mean 'clock'"),
        ({"solve": "clock,clock"}, "clock twice"),
        ({"solve": " , "}, "nothing to solve"),
        ({"solve": "gain,phase"}, "not both"),
        ({"per_patch": "clock"}, "takes gain or phase"),
        ({"solve_flux": "nobody"}, "no source or patch named 'nobody'"),
        ({"reference": "XX"}, "no station 'XX'"),
        ({"filter": "particle"}, "extended or unscented"),
        ({"dynamics": "wild"}, "trend or random-walk"),
        ({"clock_sigma": -1.0}, "sigma > 0"),
        ({"solve": "screen", "screen_degree": 0}, "degree from 1"),
        ({"solve": "clock", "checkpoint": "x.ckpt"}, "needs --solve tec"),
        ({"resume": True}, "needs --state"),
        ({"corrected_column": "CORRECTED_DATA"}, "only to a Measurement Set"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        Case(steps=1, stations=3).solve(**options)


def test_a_job_too_large_is_refused_at_once():
    with pytest.raises(InputError, match="GB of memory"):
        Case(steps=1, sources=3000, channels=1, stations=20).solve("gain", per_patch="gain")
