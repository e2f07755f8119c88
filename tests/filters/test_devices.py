"""The plain path's branches for a device, with values: its waits, its launches, and its capture in a graph."""

import pytest
import torch

import torchkf
from tests.degenerate import test_known_cases, test_single_steps, test_wide_and_collinear
from tests.filters import test_correlated, test_manifolds
from tests.stand_in_device import queued
from torchkf import ExtendedKalmanFilter, Gaussian, KalmanFilter, StateSpaceModel, UnscentedKalmanFilter
from torchkf.models.learnable import RecurrentEvolution


def problem(seed, steps=3, n=5, m=2, gaps=0.0):
    generator = torch.Generator().manual_seed(seed)
    F, H, y = (torch.randn(*shape, generator=generator).double() for shape in [(n, n), (m, n), (2, steps, m)])
    y[torch.rand(y.shape, generator=generator) < gaps] = torch.nan
    times = torch.rand(steps, generator=generator).double().cumsum(0)
    tensors = {"F": F / n**0.5, "H": H, "Q": F @ F.T / n, "R": H @ H.T / n + torch.eye(m), "y": y, "times": times}
    return tensors | {
        "mean": H[0].clone(),
        "P": torch.eye(n).double() * (1 + seed),
        "lengths": torch.tensor([seed + 1, 3]),
    }


def linear(t, **parts):
    return StateSpaceModel(t["F"], t["H"], t["Q"], t["R"]).replace(**parts)


def bent(t):
    return linear(
        t, transition=lambda x: (x @ t["F"].T).tanh(), observation_noise=lambda x: t["R"] * (1 + x[..., :1, None] ** 2)
    )


def whole(make, method="smooth", model=linear, given=(), **options):
    def prepare(t):
        kf, prior = make(model(t), compiled=False, **options), Gaussian.of(t["mean"], torchkf.linalg.Dense(t["P"]))

        def call():
            out = getattr(kf, method)(t["y"], prior, **{name: t[name] for name in given})
            return out.mean, out.cov, out.log_likelihood, out.final.mean

        return call

    return prepare


def gradient(t):
    kf = KalmanFilter(linear(t, transition=t["F"].requires_grad_()), compiled=False)
    prior = Gaussian.of(t["mean"], torchkf.linalg.Dense(t["P"]))
    return lambda: torch.autograd.grad(kf.log_likelihood(t["y"], prior).sum(), t["F"])


def step(t):
    kf, prior = KalmanFilter(linear(t), compiled=False), Gaussian.of(t["mean"], torchkf.linalg.Dense(t["P"]))
    return lambda: kf.predict(kf.update(prior, t["y"][:, 0], observation_noise=t["R"]), process_noise=t["Q"]).cov


def diffuse(t, method="smooth", **options):
    kf, prior = KalmanFilter(linear(t), compiled=False, **options), Gaussian.diffuse(len(t["F"]), dtype=torch.float64)
    return lambda: getattr(kf, method)(t["y"], prior).mean


CALLS = {
    **{form: whole(KalmanFilter, form=form) for form in ("standard", "joseph", "sqrt", "ud", "information")},
    "scan": whole(KalmanFilter, parallel=True),
    "outliers": whole(KalmanFilter, "forward", robust=torchkf.StudentT()),
    "memory": whole(
        KalmanFilter, "forward", lambda t: linear(t, process_noise=torchkf.AdaptiveNoise(torch.eye(5).double()))
    ),
    "times and lengths": whole(
        KalmanFilter,
        "forward",
        lambda t: linear(t, transition=torchkf.GaussMarkov(1.0, 2.0), process_noise=None),
        ["times", "lengths"],
    ),
    "continuous": whole(
        KalmanFilter,
        "forward",
        lambda t: linear(t, transition=torchkf.ContinuousProcess(t["F"], t["Q"]), process_noise=None),
        ["times"],
    ),
    "woodbury": whole(KalmanFilter, "forward", lambda t: linear(t, observation_noise=0.5)),
    "extended": whole(ExtendedKalmanFilter, model=bent),
    "unscented": whole(UnscentedKalmanFilter, model=bent),
    "gradient": gradient,
    "step": step,
    "diffuse": diffuse,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_captured_call_replays_on_other_values(name):
    """A graph holds launches on fixed memory, so it is right only if nothing was decided by a value."""
    m = 20 if name == "woodbury" else 2
    static, other = problem(0, m=m), problem(1, m=m, gaps=0.15)
    call = CALLS[name](static)
    with queued(capturing=True) as graph:
        results = call()
    assert graph.waits == []
    for key, tensor in static.items():
        tensor.data.copy_(other[key])
    graph.replay()
    torch.testing.assert_close(results, CALLS[name](other)(), rtol=1e-7, atol=1e-9)


def cost(name, steps, **sizes):
    call = CALLS[name](problem(0, steps, **sizes))
    with queued() as queue:
        call()
    return len(queue.work), len(queue.waits)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "step"])
def test_more_steps_wait_no_more(name):
    sizes = {"m": 20} if name == "woodbury" else {}
    assert cost(name, 6, **sizes)[1] == cost(name, 4, **sizes)[1]


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("method", ["forward", "smooth"])
def test_a_diffuse_phase_does_not_wait_at_each_step(method, validate):
    waits = []
    for blank in 1, 5:  # gaps make the phase last 3 steps, or 7
        t = problem(0, 9, n=3)
        t["y"][:, :blank] = torch.nan
        call = diffuse(t, method, validate=validate)
        with queued() as queue:
            means = call()
        torch.testing.assert_close(means, call())
        waits.append(len(queue.waits))
    assert waits[1] == (waits[0] + 1 if validate else 0)  # both look after 2 and 4 steps, and the longer after 8


def lazily(t, prior):
    kf = KalmanFilter(linear(t), compiled=False, validate=t["validate"])
    return lambda: [(each.belief.mean, each.prior.cov, each.log_likelihood) for each in kf.steps(t["y"], prior)]


def in_detail(t, prior):
    kf = KalmanFilter(linear(t), compiled=False, validate=t["validate"])
    return lambda: [(out := kf(t["y"], prior, details=True)).gain, out.predicted.cov, out.step_log_likelihood]


def adapting(t, prior):
    kf = KalmanFilter(linear(t, process_noise=torchkf.AdaptiveNoise(t["Q"])), compiled=False, validate=t["validate"])
    return lambda: [(out := kf(t["y"], prior)).mean, *out.final.memory.values()]


def recurrent(t, prior):
    torch.manual_seed(0)
    evolution = RecurrentEvolution().double()
    torch.nn.init.normal_(evolution.network.head.weight, std=0.1)
    kf = KalmanFilter(evolution.attach(linear(t)), compiled=False, validate=t["validate"])
    return lambda: [(total := kf.log_likelihood(t["y"], prior).sum()), torch.autograd.grad(total, [*kf.parameters()])]


@pytest.mark.parametrize(
    ("call", "variance", "validate"),
    [
        *((call, torch.inf, True) for call in (lazily, in_detail, adapting, recurrent)),
        (lazily, 1e12, True),
        (adapting, torch.inf, False),
    ],
)
def test_nor_does_it_under_steps_details_or_memory(call, variance, validate):
    waits, prior = [], Gaussian(torch.zeros(3).double(), variance)
    for blank in 3, 4:  # the start lasts 5 steps or 6, and a device goes on with it to 8
        t = problem(0, 9, n=3) | {"validate": validate}
        t["y"][:, :blank] = torch.nan
        run = call(t, prior)
        with queued() as queue:
            ours = run()
        waits.append(len(queue.waits))
    assert waits[0] == waits[1]
    torch.testing.assert_close(ours, run(), rtol=1e-6, atol=1e-7)


def test_a_diffuse_sequence_does_not_hold_back_the_adaptive_noise_of_another():
    t = problem(0, 9, n=3) | {"validate": True}
    t["y"][0, :5], prior = torch.nan, Gaussian.diffuse(3)
    together, alone = adapting(t, prior)(), adapting(t | {"y": t["y"][1]}, prior)()
    torch.testing.assert_close([x[1] for x in together], alone)


def with_parts(t, **parts):
    H = t["H"].repeat(t["y"].shape[1], 1, 1)
    t["y"][:, 1, 0] = H[1, 0] = torch.nan
    parts = {"observation_noise": 2 * t["R"]} | parts
    items = [{"y": y, "observation": each, **parts} for y, each in zip(t["y"].unbind(1), H, strict=True)]
    kf, prior = KalmanFilter(linear(t), compiled=False), Gaussian(t["mean"], 1.0)
    return lambda: kf(items, prior).mean


def stepwise_process(t):
    process = torchkf.IndependentProcesses(torchkf.ContinuousProcess(3 * t["F"], t["Q"]))
    return whole(KalmanFilter, "forward", lambda t: linear(t, transition=process, process_noise=None), ["times"])(t)


@pytest.mark.parametrize("call", [with_parts, stepwise_process])
def test_nor_do_parts_that_are_made_at_each_step(call, monkeypatch):
    monkeypatch.setattr("torchkf.models.bound._MAX_DISCRETISED", 0)
    waits = []
    for steps in 3, 5:
        run = call(problem(0, steps))
        with queued() as queue:
            ours = run()
        waits.append(len(queue.waits))
    assert waits[0] == waits[1]
    torch.testing.assert_close(ours, run())


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ([[1, 2], [2, 1]], "not positive semi"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
        ([[1, 0], [0, torch.nan]], "holds NaN"),
        (-0.01, "holds a negative"),
    ],
)
def test_a_steps_invalid_part_is_named_after_the_pass(device_branches, noise, message):
    with pytest.raises(torchkf.InputError, match=f"observation_noise (is )?{message}"):
        with_parts(problem(0), observation_noise=torch.tensor(noise).double())()


@pytest.mark.parametrize(("validate", "most"), [(True, 39), (False, 76)])
def test_the_launches_of_a_step(validate, most, monkeypatch):
    monkeypatch.setitem(CALLS, "filter", whole(KalmanFilter, "forward", validate=validate))
    assert cost("filter", 4)[0] - cost("filter", 3)[0] <= most


@pytest.mark.parametrize("n", [2, 5])
@pytest.mark.parametrize("form", [None, "sqrt"])
def test_a_noise_that_turns_invalid_is_named_after_the_pass(device_branches, n, form):
    t = problem(0, n=n)
    kf = KalmanFilter(linear(t, process_noise=lambda step: t["Q"] * (1 - 2 * step)), form)
    with pytest.raises(torchkf.InputError, match="process_noise is not positive semi-definite"):
        kf(t["y"], Gaussian(t["mean"], 1.0))


@pytest.mark.parametrize("form", [None, "standard", "sqrt"])
def test_one_exact_sensor_among_many(form):
    t = problem(0, n=3, m=40)
    kf = KalmanFilter(
        linear(t, observation_noise=torchkf.DiagonalNoise(torch.arange(40.0).double())), form, compiled=False
    )
    expected = kf(t["y"], Gaussian(t["mean"], 1.0))
    with queued():
        ours = kf(t["y"], Gaussian(t["mean"], 1.0))
    torch.testing.assert_close(*([x.mean, x.cov, x.log_likelihood] for x in (ours, expected)))


def test_data_that_come_step_by_step_are_not_waited_for():
    waits = []
    for steps in 3, 5:
        t = problem(0, steps)
        kf, prior = KalmanFilter(linear(t), compiled=False), Gaussian(t["mean"], 1.0)
        with queued() as queue:
            kf(iter(t["y"].unbind(1)), prior)
        waits.append(queue.waits)
    assert waits[0] == waits[1]


def test_an_impossible_correlation_is_refused_after_the_pass(device_branches):
    test_correlated.test_an_impossible_correlation_is_refused(3, 1.0)


def test_a_manifold_with_no_derivative_at_zero(device_branches):
    test_manifolds.test_a_users_own_manifold(ExtendedKalmanFilter, test_manifolds.Naive())


def test_a_lone_backward_step_through_a_singular_prediction(device_branches, recwarn):
    test = test_single_steps.test_a_filters_own_beliefs_keep_all_the_digits_and_copies_half
    test(test_known_cases.SINGULAR, None, recwarn)


def test_a_variance_that_is_wide_late_in_a_pass(device_branches):
    test_wide_and_collinear.test_precise_data_after_a_long_gap("plain")


def test_forward_mode_sees_through_no_grad(device_branches):
    t = problem(0)
    kfs = [ExtendedKalmanFilter(linear(t, transition=f)) for f in (torch.no_grad()(torch.sin), torch.sin)]
    torch.testing.assert_close(*(kf(t["y"], Gaussian(t["mean"], 1.0)).cov for kf in kfs))
