"""The engines against a dense Jacobian from automatic differentiation, and the kernels against plain torch."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.fake_cuda import fake_cuda
from tests.radio.solver.cases import Case, Faraday, on_fake_cuda
from torchkf.radio import Clock, Delay, Gain, Phase, Pointing, SourceFlux, SourcePosition, Tec, TecScreen
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.solver.evidence import chunked
from torchkf.radio.solver.evidence.noise import NoiseSampler
from torchkf.radio.solver.evidence.sums import Tally
from torchkf.radio.solver.problem import CalibrationProblem

CHAINS = {
    "ClosedFormEngine scalar": lambda names: [Clock(), Tec()],
    "ClosedFormEngine diagonal": lambda names: [Gain(), Clock()],
    "DiagonalEngine screen": lambda names: [Clock(), TecScreen(degree=2)],
    "DiagonalEngine beam": lambda names: [Gain(), Pointing(width=30), TecScreen(degree=1)],
    "DiagonalEngine patches": lambda names: [
        Gain(per_patch=True),
        Phase(),
        SourceFlux(names[:1]),
        SourcePosition(names[1:]),
    ],
    "CompiledEngine scalar": lambda names: [Clock(), Tec()],
    "CompiledEngine diagonal": lambda names: [Gain(), Clock()],
    "CompiledEngine screen": lambda names: [Clock(), TecScreen(degree=2)],
    "CompiledEngine windows": lambda names: [Gain(per_window=True), Delay(), Tec()],
    "ClosedFormEngine windows": lambda names: [Gain(per_window=True), Delay()],
    "ColumnEngine windows": lambda names: [Gain(per_window=True), Faraday()],
    "CompiledEngine both": lambda names: [TecScreen(degree=1), Gain()],
    "ColumnEngine full": lambda names: [Gain(), Faraday(), Phase(per_patch=True), TecScreen(degree=1)],
}


def setting(chain, polarised=False):
    case, generator = Case(stations=5, channels=4, steps=1, correlations=4, sources=3), torch.Generator().manual_seed(0)
    case.sky.stokes[0, 1:] = torch.tensor([0.3, 0.2, 0.1]) * polarised
    case.observation = replace(case.observation, windows=torch.tensor([0, 1, 0, 2]))
    weight = torch.rand(case.observation.shape, generator=generator)
    step = replace(case.list[0], weight=weight * (weight > 0.2), data=case.list[0].data * (weight > 0.2))
    problem = CalibrationProblem(
        case.observation, case.sky, CHAINS[chain](case.sky.names), compiled="Compiled" in chain
    )
    state = 0.3 * torch.randn(problem.layout.size, generator=generator).double()
    state[problem.solved.size :] = 0
    return problem, step, state


@pytest.mark.parametrize("polarised", [False, True])
@pytest.mark.parametrize("chain", CHAINS)
def test_information_matches_the_dense_formula(chain, polarised, monkeypatch):
    monkeypatch.setattr(chunked, "CHUNK_ELEMENTS", 24)
    problem, step, state = setting(chain, polarised)
    assert type(problem.engine).__name__ == chain.split()[0]
    size, observation, locked = problem.solved.size, problem.observation, torch.arange(5) != 3
    snapshot = problem.reducer.reduce(step, sample_noise=False)
    gram = problem.evaluate([snapshot], state, locked, torch.full((5,), torch.inf)).gram

    equation = MeasurementEquation(observation, problem.equation.sky, problem.equation.terms)
    used = (locked[observation.antenna1] & locked[observation.antenna2])[:, None, None]

    def whitened(x):
        residual = (equation(problem.solved.unpack(x), step.uvw, step.time) - step.data) * (step.weight * used).sqrt()
        return torch.view_as_real(residual[..., problem.reducer.columns]).flatten()

    jacobian = torch.autograd.functional.jacobian(whitened, state[:size], vectorize=True)
    for found, expected in (
        (gram[:size, :size], jacobian.mT @ jacobian),
        (gram[:size, -1], -whitened(state[:size]) @ jacobian),
    ):
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-5 * float(expected.abs().max()))


@pytest.mark.parametrize("chain", ["CompiledEngine scalar", "DiagonalEngine screen"])
def test_the_model_at_a_state_leaves_the_misfit_of_the_sums_there(chain):
    problem, step, state = setting(chain)
    state[problem.solved.size :] = torch.linspace(-1, 2, 5)
    snapshot = problem.reducer.reduce(step, sample_noise=False)
    sums = problem.evaluate([snapshot], state, torch.ones(5, dtype=torch.bool), torch.full((5,), torch.inf))
    misfit = snapshot.weight * (snapshot.data - problem.engine.model(state, snapshot)).abs() ** 2
    assert float(misfit.sum()) == pytest.approx(float(sums.gram[-1, -1]), rel=1e-4)


def assert_near(found, expected):
    """To the rounding of single precision, column by column."""
    assert (found is None) == (expected is None)
    if expected is not None:
        assert ((found - expected).abs() <= 1e-4 * expected.abs().amax(0) + 1e-6 * expected.abs().max()).all()


@given(
    chain=st.sampled_from([name for name in CHAINS if "Compiled" in name]),
    channels=st.integers(1, 19),
    correlations=st.sampled_from([1, 2, 4]),
    polarised=st.booleans(),
    spectra=st.sampled_from([None, "by group", "by direction"]),
)
@pytest.mark.slow
def test_the_kernels_equal_plain_torch_on_dirty_data(chain, channels, correlations, polarised, spectra):
    case = Case(stations=4, channels=channels, steps=2, correlations=correlations, sources=3, interference=0.1)
    case.sky.stokes[0, 1:] = torch.tensor([0.3, 0.2, 0.1]) * polarised
    generator, locked, results = torch.Generator().manual_seed(channels), torch.arange(4) != 2, []
    for step in case.list:
        step.weight.mul_((torch.rand(step.weight.shape, generator=generator) - 0.1).clamp_min(0))
        step.data[0, 0, 0], step.data[1, -1, -1], step.data[2, 0, -1] = 0, torch.nan, 1e30
    for compiled in (True, False):
        problem = CalibrationProblem(case.observation, case.sky, CHAINS[chain](case.sky.names), compiled=compiled)
        problem.reducer.scale, problem.reducer.weight_unit, sampler = 1.5, 40.0, NoiseSampler()
        state = torch.linspace(-0.3, 0.3, problem.layout.size).double()
        levels = torch.tensor([0.5, 2.0, 1.0, torch.inf]).double()
        for step in case.list:
            snapshot = problem.reducer.reduce(step, sample_noise=True)
            sums = problem.evaluate([snapshot], state, locked, levels, spectra=spectra, sampler=sampler)
            sampler.advance(step.step)
        points = state * torch.linspace(-1, 1, 11)[:, None] * (torch.arange(len(state)) < problem.solved.size)
        residuals = problem.engine.residuals(points, snapshot, snapshot.weight.sqrt(), torch.float32)
        products = sum(chunk @ chunk.mT for chunk in residuals)  # the order of the data is the engine's own
        results.append(
            [products, snapshot.weight, snapshot.raw, snapshot.hand_noise, sums.gram, sums.stations, sums.spectra]
        )
    for found, expected in zip(*results, strict=True):
        assert_near(found, expected)


@pytest.mark.parametrize("effects", ["clock,tec", "gain", "clock,screen"])
def test_a_whole_run_is_the_same_without_kernels(effects):
    case = Case(effects=effects, steps=5, snr=30, interference=0.01)
    quick, plain = case.solve(), case.solve(compiled=False)
    for name, table in plain.solutions.tables.items():
        assert ((quick.solutions[name].values - table.values).abs() <= 0.01 * table.sigmas).all()
        torch.testing.assert_close(quick.solutions[name].sigmas, table.sigmas, rtol=0.01, atol=0)


@pytest.mark.parametrize("chain", ["ClosedFormEngine diagonal", "CompiledEngine diagonal"])
def test_the_gate_removes_an_outlier_and_nothing_else(chain):
    problem, step, state = setting(chain)
    hit, flagged = replace(step, data=step.data.clone()), replace(step, weight=step.weight.clone())
    where = tuple(step.weight[..., 0].nonzero()[5].tolist())
    hit.data[(*where, 0)] += 1e4
    flagged.weight[(*where, 0)] = 0
    everyone, levels = torch.ones(5, dtype=torch.bool), torch.full((5,), 1e4).double()
    gated, clean = (
        problem.evaluate([problem.reducer.reduce(x, sample_noise=False)], state, everyone, levels)
        for x in (hit, flagged)
    )
    torch.testing.assert_close(gated.gram, clean.gram)
    assert gated.total(Tally.COUNT, everyone) - gated.total(Tally.KEPT, everyone) == 1


@pytest.mark.parametrize("chain", ["ClosedFormEngine diagonal", "DiagonalEngine screen"])
def test_a_pass_over_the_data_runs_on_fake_cuda(chain):
    problem, step, state = setting(chain)
    snapshot = problem.reducer.reduce(step, sample_noise=False)
    inputs = snapshot, state, torch.ones(5, dtype=torch.bool), torch.ones(5).double()
    with fake_cuda():
        sums = on_fake_cuda(problem.engine).evaluate(*map(on_fake_cuda, inputs))
    assert (sums.gram.device.type, len(sums.gram)) == ("cuda", len(state) + 1)
