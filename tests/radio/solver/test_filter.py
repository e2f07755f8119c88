"""The calibrator as a module: batches, gradients, devices, and agreement with the command."""

import math
from dataclasses import replace

import pytest
import torch
from torch import nn

from tests.fake_cuda import fake_cuda
from tests.radio.solver.cases import Case, on_fake_cuda, rms
from torchkf._support.errors import InputError
from torchkf.radio import CalibrationFilter, Clock, MeasurementEquation, Phase, SkyModel, Tec
from torchkf.radio.solver.refining import record, steppers


def tensors(case, dtype=torch.complex64):
    data, weight, uvw = (torch.stack([getattr(x, name) for x in case.list]) for name in ("data", "weight", "uvw"))
    return data.to(dtype), weight.to(dtype.to_real()), uvw, case.observation.times


def batch_of(cases):
    return [torch.stack(parts) for parts in zip(*map(tensors, cases), strict=True)]


@pytest.mark.parametrize("learnable", [False, True])
def test_a_batch_equals_single_runs_and_locks(learnable):
    cases = [Case(snr=1, channels=30, steps=12, stations=12, seed=n, interval=4.0 + n) for n in range(3)]
    cases[2].flag(cases[2].baselines_of(0))
    kf = CalibrationFilter(cases[0].observation, cases[0].sky, "clock,tec", learnable=learnable, compiled=not learnable)
    together = kf.smooth(*batch_of(cases))
    kf.compiled = True
    assert together.reference.tolist() == [0, 0, 1]
    assert together.values["clock"].shape == (3, 12, 12)
    for number, case in enumerate(cases):
        with torch.no_grad():  # by the kernel, where the learnable batch takes the core filter
            alone = kf.smooth(*tensors(case))
        sigma, truth = alone.sigmas["clock"][:, 2:], case.values["clock"]
        assert ((together.values["clock"][number] - alone.values["clock"])[:, 2:] / sigma).abs().max() < 1e-3
        torch.testing.assert_close(together.sigmas["clock"][number, :, 2:], sigma, rtol=1e-3, atol=0)
        torch.testing.assert_close(together.log_likelihood[number], alone.log_likelihood, rtol=0, atol=1e-2)
        assert together.locked[number] == alone.locked
        assert rms((alone.values["clock"] - truth + truth[:, [int(alone.reference)]])[:, 2:] / sigma) < 1.5


@pytest.mark.parametrize("effects", ["clock,tec", "gain", "clock,screen"])
def test_the_module_equals_the_command(effects):
    case = Case(effects=effects, steps=8, interference=0.01, stations=10)
    kf, command = CalibrationFilter(case.observation, case.sky, effects), case.solve()
    out = kf.smooth(*tensors(case))
    assert out.locked
    for name, values in command.values.items():
        torch.testing.assert_close(out.values[name], values, rtol=1e-9, atol=1e-20)
    again = kf.smooth(*tensors(case, torch.complex128))  # the evidence by autograd's route
    assert abs(again.log_likelihood - out.log_likelihood) < 1e-3 * abs(out.log_likelihood)
    for name, sigma in out.sigmas.items():
        assert ((again.values[name] - out.values[name]).abs() <= 0.1 * sigma).all()


def test_the_likelihood_is_the_density_of_the_visibilities():
    """Against one dense Gaussian over all visibilities, linearised at the solutions."""
    case = Case(effects="phase", stations=3, channels=2, steps=3, snr=300, sources=2)
    data, weight, uvw, time = tensors(case, torch.complex128)
    weight = weight * (0.5 + torch.rand(weight.shape, generator=torch.Generator().manual_seed(0)))
    walks = {"phase": 1e-3, "log_scale": 1e-5}
    kf = CalibrationFilter(case.observation, case.sky, "phase", dynamics="random-walk", process_noise=walks)
    (lock,) = kf.lock(data, weight, uvw, time)
    out = kf.smooth(data, weight, uvw, time, lock=[lock])

    def predict(x):
        values = {"phase": nn.functional.pad(x[:, :2], (1, 0)), "log_scale": x[:, 2:]}
        return torch.view_as_real(kf.equation(values, uvw, time)).flatten()

    best = torch.cat([out.values["phase"][:, 1:], out.values["log_scale"]], -1)
    jacobian = torch.autograd.functional.jacobian(predict, best).flatten(1)
    step = torch.block_diag(walks["phase"] * (torch.eye(2) + 1), torch.tensor([[walks["log_scale"]]])).double()
    prior = torch.kron(torch.minimum(time[:, None], time) - time[0], step)
    prior += torch.kron(torch.ones(3, 3), torch.diag(torch.tensor([100.0, 100.0, 9.0])))
    centre = best.new_tensor([0, 0, math.log(lock.units[0])]).expand(3, 3)
    variance = lock.evidence.noise[:, None, None, None] * lock.units[1] / weight / 2
    cov = jacobian @ prior @ jacobian.mT + torch.diag(variance.flatten().repeat_interleave(2))
    dense = torch.distributions.MultivariateNormal(predict(best) + jacobian @ (centre - best).flatten(), cov)
    assert float(out.log_likelihood) == pytest.approx(
        float(dense.log_prob(torch.view_as_real(data).flatten())), abs=0.3
    )


@pytest.mark.parametrize(("effects", "nudge"), [("clock,tec", 1e-5), ("gain,screen", 1e-6)])
def test_gradcheck(effects, nudge):
    """Through the whole call, which locks on again for every nudge."""
    case = Case(effects=effects, stations=4, channels=6, steps=2, sources=2, snr=100, screen_sigma=0.002)
    data, weight, uvw, time = tensors(case, torch.complex128)
    sky = replace(case.sky, stokes=nn.Parameter(case.sky.stokes.clone()))
    kf = CalibrationFilter(case.observation, sky, effects, learnable=True)
    name = next(iter(kf.dynamics.log_level))
    pattern = torch.rand(weight.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def function(noise, flux, power):
        values = {f"dynamics.log_level.{name}": noise, "equation.sources.stokes": sky.stokes.detach() + flux}
        out = torch.func.functional_call(kf, values, (data, weight * (power * pattern).exp(), uvw, time))
        scale = out.sigmas[name].detach().max().log10().round()
        return out.log_likelihood, out.values[name][-1] / 10**scale, out.sigmas[name][-1] / 10**scale

    start = kf.dynamics.log_level[name].detach(), torch.zeros(2, 1).double(), torch.tensor(0.1).double()
    # For clock and TEC the likelihood's rounding is 2e-8, which over a nudge of 1e-6 is as large as the tolerance.
    inputs = [x.clone().requires_grad_() for x in start]
    assert torch.autograd.gradcheck(function, inputs, eps=nudge, atol=1e-2, fast_mode=True)


def test_single_precision_gives_the_same_values_with_a_gradient_and_the_gradient_of_double():
    """The sky is swapped in for the call alone, so the gradient must not read the module's own."""
    case, found = Case(stations=5, steps=3, sources=2, snr=30), []
    kf = CalibrationFilter(case.observation, case.sky, "clock,tec", process_noise={"clock": 1e-22, "tec": 1e-6})
    stokes = (case.sky.stokes * torch.tensor([[1.02], [1.0]])).requires_grad_()
    data, weight, uvw, time = tensors(case)
    out = torch.func.functional_call(
        kf, {"equation.sources.stokes": stokes}, (data, weight.requires_grad_(), uvw, time)
    )
    found.append(torch.autograd.grad(out.log_likelihood, [stokes, weight]))
    kf.sky = replace(case.sky, stokes=stokes)
    with torch.no_grad():
        assert torch.equal(kf(data, weight, uvw, time).values["tec"], out.values["tec"])
    found.append(torch.autograd.grad(kf(data.cdouble(), weight, uvw, time).log_likelihood, [stokes, weight]))
    for single, double in zip(*found, strict=True):
        single, double = single[..., 0], double[..., 0]
        assert rms(single - double) < 0.02 * rms(double)


@pytest.mark.parametrize("smooth", [False, True])
def test_the_kernels_gradients_equal_autograd_through_the_core(smooth, monkeypatch):
    monkeypatch.setattr(record, "_RUN_ELEMENTS", 500)
    monkeypatch.setattr(steppers, "_MOST_KEPT", 0)
    case, found = Case(stations=5, steps=9, jumps=1, gaps=1, gap_steps=2), []
    data, weight, uvw, time = tensors(case, torch.complex128)
    kf = CalibrationFilter(case.observation, case.sky, "clock,tec", learnable=True)
    lock = kf.lock(data, weight.requires_grad_(), uvw, time)
    for kf.compiled in (True, False):
        out = (kf.smooth if smooth else kf)(data, weight, uvw, time, lock=lock)
        losses = out.step_log_likelihood @ time.cos(), out.values["tec"].mul(1e3).sin().sum(), out.sigmas["tec"].sum()
        found.append([torch.autograd.grad(loss, [weight, *kf.parameters()], retain_graph=True) for loss in losses])
    for ours, core in zip(*found, strict=True):
        for one, other in ((ours[0], core[0]), [torch.hstack(each[1:]) for each in (ours, core)]):
            torch.testing.assert_close(one, other, rtol=0, atol=1e-5 * float(other.abs().max()))


def test_process_noise_and_flux_are_learned_by_likelihood():
    case = Case(effects="phase", steps=40, channels=4, stations=6, sources=2)
    walk = (0.05 * torch.randn(40, 6, generator=torch.Generator().manual_seed(0))).double().cumsum(0)
    case.observe(MeasurementEquation(case.observation, case.sky, [Phase()]), {"phase": walk}, case.simulation.noise)
    truth, given = 0.05**2 / 6, tensors(case)
    options = {"learnable": True, "dynamics": "random-walk", "process_noise": {"phase": 1e4 * truth}}
    kf = CalibrationFilter(case.observation, case.sky, "phase", **options)
    lock, optimiser = kf.lock(*given), torch.optim.LBFGS(kf.parameters(), max_iter=10, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (value := -kf(*given, lock=lock).log_likelihood).backward()
        return value

    optimiser.step(loss)
    assert abs(math.log(kf.process_noise["phase"][0].item() / truth)) < math.log(1.3)
    stokes = nn.Parameter(case.sky.stokes * torch.tensor([[1.2], [1.0]]))
    kf.sky = replace(case.sky, stokes=stokes)
    for _ in range(2):
        loss()
    assert stokes.grad[0, 0] > 0 > stokes.grad[1, 0]


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_after_locking_on_it_runs_on_fake_cuda(dtype):
    case = Case(steps=3, stations=4)
    kf, given = CalibrationFilter(case.observation, case.sky, "clock,tec", learnable=True), tensors(case, dtype)
    locks = kf.lock(*given)
    with fake_cuda(), torch.no_grad():
        torch._guards.detect_fake_mode().allow_non_fake_inputs = True
        kf.to("cuda")
        out = kf.smooth(*map(on_fake_cuda, given), lock=[lock.to("cuda") for lock in locks])
    assert (out.values["tec"].device.type, out.values["tec"].shape) == ("cuda", (3, 4))


def test_state_dict_and_casts():
    case = Case(steps=3, stations=4)
    other = replace(case.sky, stokes=case.sky.stokes * torch.linspace(1, 2, len(case.sky))[:, None])
    one = CalibrationFilter(case.observation, case.sky, "clock,tec", learnable=True, process_noise={"tec": 1e-5})
    two, before = CalibrationFilter(case.observation, other, "clock,tec", learnable=True), other.stokes.clone()
    two.load_state_dict(one.state_dict())
    assert torch.equal(other.stokes, before)
    expected = one(*tensors(case)).log_likelihood
    assert two(*tensors(case)).log_likelihood == expected
    assert two.float()(*tensors(case)).log_likelihood.item() == pytest.approx(expected.item(), abs=1e-3)
    assert (two.equation.dtype, two.sky.ra.dtype) == (torch.complex64, torch.float64)
    two.equation.load_state_dict({})  # as the first release saved it


def test_the_equation_takes_a_batch_of_geometries():
    case = Case(steps=3, stations=5, effects="clock,screen", sources=5)
    _, _, uvw, time = tensors(case)
    equation, expected = case.simulation.equation, torch.stack([case.simulation.signal(n) for n in range(3)])
    torch.testing.assert_close(equation(case.values, uvw, time), expected)
    twice = equation({name: x.expand(2, *x.shape) for name, x in case.values.items()}, uvw, time)
    torch.testing.assert_close(twice, expected.expand(2, *expected.shape))
    plain = MeasurementEquation(case.observation, case.sky, [Clock()])
    mapped = torch.vmap(lambda clock, own: plain({"clock": clock}, own))(case.values["clock"], uvw)
    torch.testing.assert_close(mapped, plain(case.values, uvw))


def test_a_sky_that_has_fallen_behind_its_parameter_is_refused():
    case, flux = Case(steps=1, stations=3), nn.Parameter(torch.ones(1).double())
    ra, dec = case.observation.phase_centre
    equation = MeasurementEquation(case.observation, SkyModel.points([ra], [dec], flux), [Tec()])
    for _ in range(2):
        equation(equation.zeros(), case.list[0].uvw).real.sum().backward()
    assert flux.grad.item() == pytest.approx(2 * 3 * 12 * 2)
    torch.optim.SGD([flux], 1e-3).step()
    with pytest.raises(InputError, match="has changed since"):
        equation(equation.zeros(), case.list[0].uvw)


@pytest.mark.parametrize(
    ("which", "change", "message"),
    [
        (0, lambda x: x.real, "complex tensor"),
        (1, lambda x: x[:1], "weight has shape"),
        (1, lambda x: 0 * x, "no usable data"),
        (3, lambda x: x.float(), "must be float64"),
        (3, lambda x: x.flip(0), "not later than"),
    ],
)
def test_bad_inputs(which, change, message):
    case = Case(steps=2, stations=3)
    given = list(tensors(case))
    given[which] = change(given[which])
    with pytest.raises(InputError, match=message):
        CalibrationFilter(case.observation, case.sky, "clock")(*given)
