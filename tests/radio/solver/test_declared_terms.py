"""Terms that the solver knows only by what they declare or by trying them out, and the gate on model errors."""

import math
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch

from tests.radio.solver.cases import Case, rms
from torchkf._support.errors import InputError
from torchkf.radio import Clock, Delay, Gain, JonesTerm, MeasurementEquation, Phase, Quantity, Tec
from torchkf.radio.solver.evidence import exponents

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Dispersive(JonesTerm):
    """A user's own term, which says nothing of itself but how to evaluate it."""

    def __init__(self, power, sigma, slanted=False):
        super().__init__()
        self.power, self.slanted, self.quantities = power, slanted, (Quantity("mine", sigma, relative=True),)

    def forward(self, values, frame):
        slant = 1.5 + 0.4 * math.sin(frame.time / 3000) if self.slanted else 1.0
        return torch.exp(
            -84.4797245j * slant * values["mine"][..., None, None] * (1e8 / frame.frequencies) ** self.power
        )


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def observed(case, terms, values):
    steps = len(case.list)
    values = {name: x if len(x) == steps and x.ndim > 1 else x.expand(steps, *x.shape) for name, x in values.items()}
    case.observe(MeasurementEquation(case.observation, case.sky, terms), values, case.simulation.noise)
    return case


def test_a_users_copy_of_tec_gives_what_tec_gives():
    case = Case(tec_sigma=0.4, clock_sigma=5e-8, channels=30, snr=2, steps=10, jumps=1)
    ours, theirs = case.solve(), case.solve(["clock", Dispersive(1, 0.5)])
    assert theirs.locked
    assert theirs.summary["jumps"] == ours.summary["jumps"]
    assert ((theirs.values["mine"] - ours.values["tec"]).abs() <= ours.solutions["tec"].sigmas).all()


@pytest.mark.parametrize(
    ("others", "power", "slanted"), [((), 2, False), ((Clock,), 1, True), ((Clock, Tec), 3, False)]
)
def test_a_users_dispersive_term_locks_many_turns_from_zero(others, power, slanted):
    case = Case(channels=40, steps=6, snr=30, low_frequency=80e6, high_frequency=180e6)
    terms = [*(kind() for kind in others), Dispersive(power, 0.3, slanted)]
    observed(case, terms, case.values | {"mine": 0.3 * draw(8)})
    result = case.solve(terms)
    assert result.locked
    case.check(result, "mine", 1e-3)


@pytest.mark.parametrize("solve", ["gain,delay", "delay"])
def test_a_delay_for_each_hand(solve):
    case = Case(effects="gain", channels=64, steps=6, low_frequency=8e9, high_frequency=8.128e9, sources=1, snr=3)
    case.values["log_amplitude"] *= "gain" in solve
    observed(case, [Gain(), Delay()], case.values | {"delay": 4e-8 * draw(8, 2)})
    result = case.solve(solve)
    assert result.locked
    case.check(result, "delay", 1e-10, "clock")
    # As another program applies the tables: the clock about a frequency of zero, and every phase.
    tables, frequencies = result.solutions.tables.values(), case.observation.frequencies[:, None, None, None]
    phase = sum(
        x.values * (math.tau * frequencies if x.kind == "clock" else 1) for x in tables if x.kind != "amplitude"
    )
    true = case.values["gain_phase"] + math.tau * (frequencies - 8.064e9) * case.values["delay"]
    assert rms(torch.exp(1j * (phase - true + true[:, :, :1])).angle()) < 0.04


@pytest.mark.slow
def test_fringe_rates_are_searched_where_one_step_is_too_faint():
    case = Case(effects="phase", stations=16, channels=32, steps=32, sources=1, snr=0.14, correlations=2)
    rates = 1.2 * draw(16).clamp(-1, 1)
    values = {"phase": rates * torch.arange(32)[:, None] + draw(16, seed=1), "delay": 2e-8 * draw(16, 1).expand(16, 2)}
    observed(case, [Phase(), Delay()], values)
    result = case.solve(["phase", Delay()])
    assert result.locked
    case.check(result, "delay", 2e-9, "clock")


@pytest.mark.parametrize("split", [False, True])
def test_gains_for_windows_of_different_widths(split, monkeypatch):
    monkeypatch.setattr(exponents, "_SMALLEST_TO_SPLIT", 1 if split else 1000)
    case, windows = Case(steps=5, snr=30), torch.tensor([0] * 7 + [1] + [2] * 4)
    case.observation = replace(case.observation, windows=windows)
    values = {"window_log_amplitude": 0.4 * draw(8, 3, 2), "window_gain_phase": 3 * draw(8, 3, 2, seed=1)}
    result = observed(case, [Gain(per_window=True)], values).solve("window-gain")
    assert result.locked
    assert "freq" in result.solutions["phase"].axes
    assert rms(result.values["window_log_amplitude"] - values["window_log_amplitude"]) < 0.01
    assert result.summary["reduced_chi2_after"] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(("circular", "polarised"), [(False, False), (False, True), (True, False)])
def test_faraday_rotation_has_honest_sigmas(circular, polarised):
    case = Case(effects="clock,tec,faraday", correlations=4, steps=10, stations=12, faraday_sigma=0.06, snr=5)
    case.sky.stokes[:, 1] = 0.3 * polarised * case.sky.stokes[:, 0]
    if circular:
        case.observation = replace(case.observation, correlations=("RR", "RL", "LR", "LL"))
    shared = case.values["rotation_measure"] + 0.03
    observed(case, case.simulation.equation.terms, case.values | {"rotation_measure": shared})
    result = case.solve("faraday,clock,tec")
    assert result.locked
    case.check(result, "rotation_measure", 3e-3, "rotationmeasure")


def test_a_source_whose_name_has_a_comma_can_be_chosen():
    case = Case(steps=1, stations=5, sources=2, effects="phase")
    result = case.solve(sky=replace(case.sky, names=("a,b", "c")), solve_flux="a,b")
    assert result.solutions["flux"].axes["dir"] == ("[a,b]",)


def test_faraday_rotation_needs_the_cross_hands():
    with pytest.raises(InputError, match="cross-hands"):
        Case(steps=1).solve("faraday")


def test_constant_offsets_widen_the_sigmas_and_leave_the_changes():
    case, plain = (
        Case(effects=effects, channels=30, steps=20, stations=12) for effects in ("clock,tec,offset", "clock,tec")
    )
    result = case.solve()
    assert 0.4 < rms(case.errors(result)[1]) < 1.6
    errors = [
        (each.values["tec"] - own.values["tec"]).diff(dim=0) for each, own in ((result, case), (plain.solve(), plain))
    ]
    assert rms(errors[0]) < 1.5 * rms(errors[1])


@pytest.mark.parametrize("fault", ["band edge", "baselines", "narrow interference"])
def test_the_gate_tells_model_error_from_interference(fault):
    case = Case(effects="gain", steps=4, snr=100, channels=20, sources=1, stations=10)
    for number, step in enumerate(case.list):
        if fault == "band edge":
            step.data[:, [0, -1]] *= 0.05
        elif fault == "baselines":
            step.data[[3, 17, 30]] *= 1.6
        else:
            step.data[:, 4:6] += 0.7 * rms(step.data) * torch.exp(9j * draw(45, 2, 2, seed=number))
    with nullcontext() if "interference" in fault else pytest.warns(UserWarning, match="not locked"):
        share = case.solve().summary["outlier_share"]
    assert share == pytest.approx(0.1 if "interference" in fault else 0, abs=0.012)


@pytest.mark.parametrize("solve", ["gain,delay", "window-gain"])
@pytest.mark.parametrize("least", [{"correlations": 1}, {"channels": 1}, {"steps": 1}, {"stations": 3}], ids=str)
def test_one_hand_one_channel_one_step_or_three_stations(solve, least):
    case = Case(**{"effects": "gain", "steps": 3, "sources": 1, "snr": 50} | least)
    result = case.solve(solve)
    assert result.tracked.all()
    assert rms(result.residuals(case.list[0])) < 1.15 * case.simulation.noise
