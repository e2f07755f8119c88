"""Each feature that the kernels take, against the plain path: values, gradients and second derivatives."""

import pytest
import torch

import torchkf
from tests.kernels.reference import assert_same
from torchkf.filters.compiled.factors import verdicts
from torchkf.models.learnable import CorrectionNetwork, Residual

KF, EKF, UKF = torchkf.KalmanFilter, torchkf.ExtendedKalmanFilter, torchkf.UnscentedKalmanFilter
Model = torchkf.StateSpaceModel


def draw(seed, *shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def tensors(n=2, m=2, state=torch.float64, data=torch.float64):
    y = draw(0, 3, 6, m, dtype=data) ** 3
    y[0, 2], y[1, 3, 0] = torch.nan, torch.nan
    shapes = {"F": (n, n), "q": (n, n), "mean": (n,)}
    given = {name: draw(k + 1, *shape, dtype=state) / 2 for k, (name, shape) in enumerate(shapes.items())}
    return given | {"H": draw(5, m, n, dtype=data), "r": draw(6, m, m + 2, dtype=data), "y": y}


def linear(t, **parts):
    return Model(t["F"], t["H"], t["q"] @ t["q"].mH, t["r"] @ t["r"].mH).replace(**parts)


def bent(t, **parts):
    F, H = t["F"], t["H"]
    return linear(t, transition=lambda x: (x @ F.T).sin(), observation=lambda x: x.tanh() @ H.T, **parts)


def noises(t):
    q, r = t["q"], t["r"]
    return {
        "process_noise": lambda x: q @ q.T + torch.diag_embed(x**2),
        "observation_noise": lambda x, innovation: (
            r @ r.T * (1 + (x**2).sum(-1) + innovation[..., 0] ** 2)[..., None, None]
        ),
    }


def layered(t):
    first, second, F = draw(7, 2, 12) * t["q"][0, 0], draw(8, 12, 12) * t["q"][0, 1], t["F"]
    return linear(t, transition=lambda x: x @ F.T + (second @ (x @ first).tanh()[..., None])[..., :2, 0].sin())


def turning(t):
    """Both cross the cut, and neither function has the period of a turn."""
    angles = {"state_manifold": torchkf.Manifold([0]), "observation_manifold": torchkf.Manifold([1])}
    return linear(t, observation=lambda x: x @ t["H"].T, transition_offset=torch.full((2,), 2.9).double(), **angles)


COMPLEX = {"state": torch.complex128, "data": torch.complex128}
FEATURES = {
    "gate": (lambda t, **how: KF(linear(t), robust=torchkf.Gate(1.5), **how), {}),
    "gate with redundant data": (lambda t, **how: KF(linear(t), robust=torchkf.Gate(1.5), **how), {"n": 1}),
    "student": (lambda t, **how: UKF(bent(t), robust=torchkf.StudentT(3.0, iterations=2), **how), {}),
    "iterated student": (lambda t, **how: EKF(bent(t), 2, robust=torchkf.StudentT(iterations=1), **how), {"n": 1}),
    "adaptive": (
        lambda t, **how: KF(linear(t, process_noise=torchkf.AdaptiveNoise(t["q"] @ t["q"].T, window=3)), **how),
        {},
    ),
    "noise from the state": (lambda t, **how: KF(linear(t, **noises(t)), **how), {}),
    "angles": (lambda t, **how: EKF(turning(t), 2, **how), {}),
    "angles at points": (lambda t, **how: UKF(turning(t), **how), {}),
    "correlated": (lambda t, **how: EKF(bent(t, noise_cross_cov=0.3 * t["q"] @ t["r"][:, :2].T), **how), {}),
    "layers": (lambda t, **how: EKF(layered(t), **how), {}),
    "complex": (lambda t, **how: KF(linear(t), **how), COMPLEX),
    "complex data": (lambda t, **how: KF(linear(t), **how), {"data": torch.complex128}),
    "factors": (lambda t, **how: KF(linear(t), "sqrt", **how), {}),
    "complex factors": (lambda t, **how: KF(linear(t), "sqrt", **how), COMPLEX),
}


def outcome(feature, order=1, **how):
    make, sizes = FEATURES[feature]
    given = {name: x.requires_grad_() for name, x in tensors(**sizes).items()}
    out = make(given, **how).smooth(given["y"], torchkf.Gaussian(given["mean"], 1.0))
    results = [out.mean, out.cov, out.log_likelihood, *out.final.memory.values()]
    loss = sum((x * draw(9, *x.shape)).real.sum() for x in results)
    gradients = torch.autograd.grad(loss, list(given.values()), create_graph=order > 1)
    if order > 1:
        gradients = torch.autograd.grad(gradients[0].abs().square().sum(), [given["F"], given["q"]])
    return [x.detach() for x in (*results, *gradients)]


@pytest.mark.parametrize("feature", FEATURES)
def test_values_and_gradients(kernel_runs, monkeypatch, feature):
    monkeypatch.setattr("torchkf.filters.compiled.derivatives._from_twin", None)
    assert_same(outcome(feature), outcome(feature, compiled=False), 1e-9)
    assert kernel_runs == [True]


@pytest.mark.parametrize("feature", ["adaptive", "noise from the state", "layers", "factors", "angles"])
def test_second_derivatives(kernel_runs, feature):
    assert_same(outcome(feature, 2), outcome(feature, 2, compiled=False), 1e-8)
    assert kernel_runs == [True]


def test_a_pass_goes_on_from_the_memory_of_the_last(kernel_runs):
    t = tensors()
    kf, prior = FEATURES["adaptive"][0](t), torchkf.Gaussian(t["mean"], 1.0)
    whole, rest = kf(t["y"], prior), kf(t["y"][:, 3:], kf.predict(kf(t["y"][:, :3], prior).final))
    assert_same([rest.mean, *rest.final.memory.values()], [whole.mean[:, 3:], *whole.final.memory.values()])
    assert kernel_runs == [True] * 3


@pytest.mark.parametrize("method", ["forward", "smooth"])
def test_each_sequence_keeps_the_memory_of_its_own_end(kernel_runs, method):
    t, make = tensors(), FEATURES["adaptive"][0]
    prior, lengths = torchkf.Gaussian(t["mean"], 1.0), torch.tensor([6, 1, 4])
    outs = [getattr(make(t, compiled=each), method)(t["y"], prior, lengths=lengths) for each in (True, False)]
    assert_same(*([x.mean, x.cov, x.log_likelihood, *x.final.memory.values()] for x in outs))
    assert kernel_runs == [True]


@pytest.mark.parametrize("lengths", [None, [6, 1, 4]])
@pytest.mark.parametrize("kinds", [{}, COMPLEX, {"data": torch.complex128}])
def test_going_back_through_ragged_or_complex_data(kernel_runs, kinds, lengths):
    t = tensors(**kinds)
    model, prior = linear(t, transition_offset=t["mean"]), torchkf.Gaussian(t["mean"], 1.0)
    for wanted in {"lag": 2}, {"cross_cov": True}:
        outs = [KF(model, compiled=each).smooth(t["y"], prior, lengths=lengths, **wanted) for each in (True, False)]
        assert_same(*([x.mean, x.cov, x.log_likelihood, x.final.mean, x.cross_cov] for x in outs))
    exact = outs[1]
    errors = KF(model).sample(t["y"], prior, 4000, lengths=lengths, generator=torch.Generator().manual_seed(0))
    errors = (errors - exact.mean).unsqueeze(-1)
    found = [errors.mean(0), (errors @ errors.mH).mean(0), (errors[:, :, :-1] @ errors[:, :, 1:].mH).mean(0)]
    atol = 0.1 * exact.variance.max().item()  # about five standard errors
    torch.testing.assert_close(found, [0 * found[0], exact.cov, exact.cross_cov], atol=atol, rtol=0)
    assert kernel_runs == [True] * 3


def test_a_list_of_steps_that_are_alike(kernel_runs):
    t = tensors()
    kf, prior = KF(linear(t)), torchkf.Gaussian(t["mean"], 1.0)
    expected = kf(iter(t["y"].unbind(1)), prior)
    for steps in t["y"].unbind(1), [*t["y"].transpose(0, 1).numpy()]:
        torch.testing.assert_close(kf(steps, prior).mean, expected.mean)
    assert kernel_runs == [True] * 2
    assert "not all alike" in kf.explain([t["y"][:, 0], t["y"][0, 1]], prior)
    assert "plain: each of the iterations" in EKF(bent(t)).explain(t["y"], prior, method="smooth", iterations=2)


def test_a_hybrid_is_trained_without_compiling_again(kernel_runs, monkeypatch):
    torch.manual_seed(0)
    t, network = tensors(), CorrectionNetwork(2, 2, hidden=(10, 10)).double()
    model, prior = linear(t, transition=Residual(t["F"], network)), torchkf.Gaussian(t["mean"], 1.0)
    for _ in range(3):
        assert EKF(model).explain(t["y"], prior).startswith("compiled")
        ours, plain = (
            torch.autograd.grad(EKF(model, compiled=each).log_likelihood(t["y"], prior).sum(), list(model.parameters()))
            for each in (True, False)
        )
        torch.testing.assert_close(ours, plain)
        monkeypatch.setattr("torchkf.kernels.codegen.machine.load", None)
        for parameter, gradient in zip(model.parameters(), ours, strict=True):
            parameter.data += 0.01 * gradient
    assert kernel_runs == [True] * 3


@pytest.mark.parametrize("form", [None, "sqrt"])
@pytest.mark.parametrize("method", ["forward", "smooth"])
@pytest.mark.parametrize("hidden", ["alone", "in a sum", "turning"])
def test_a_diffuse_state_that_is_never_observed(kernel_runs, hidden, method, form):
    F, H = torch.eye(3).double(), torch.tensor([[1.0, float(hidden == "in a sum"), 0.0]]).double()
    if hidden == "turning":
        F[1:] = draw(0, 2, 3)
    variances = torch.tensor([1.0 if hidden == "alone" else torch.inf, torch.inf, 2.0]).double()
    model, prior = Model(F, H, 0.3, 1.0), torchkf.Gaussian.from_variance(draw(1, 3), variances)
    ours, plain = (getattr(KF(model, form, compiled=each), method)(draw(2, 2, 9, 1), prior) for each in (True, False))
    torch.testing.assert_close(*([x.mean, x.cov, x.log_likelihood, x.final.variance] for x in (ours, plain)))
    assert kernel_runs == [True]


def test_an_exact_observation_that_only_repeats_itself_steps_aside(kernel_runs):
    H, y = torch.tensor([[0.1, 0.2], [0.3, 0.6]]).double(), torch.tensor([[1.0, 3.0]] * 2).double()
    kf = EKF(Model(1.0, lambda x: x @ H.T, 0.1, 0.0))
    assert "broke down" in kf.explain(y, torchkf.Gaussian(torch.zeros(2).double(), 1.0))


def test_an_indefinite_noise_is_left_to_the_plain_path(kernel_runs):
    t, noise = tensors(), torch.tensor([[1.0, 1.01], [1.01, 1.0]]).double()
    with pytest.raises(torchkf.InputError, match="not positive semi-definite"):
        KF(linear(t, process_noise=lambda x: noise))(t["y"], torchkf.Gaussian(t["mean"], 1.0))
    assert kernel_runs == [False]


@pytest.mark.parametrize(
    ("variant", "own", "dtype"),
    [("unrolled", (), torch.float64), ("general", (3,), torch.float32), ("general", (2, 1), torch.float64)],
    indirect=["variant"],
)
def test_the_borrowed_gradient_in_any_batch_and_precision(kernel_runs, variant, own, dtype):
    """The covariances are shared by the batch, or each sequence's own, or shared along one axis."""
    results = []
    for compiled in True, False:
        t = {name: x.to(dtype).requires_grad_() for name, x in tensors(m=1).items()}
        F = t["F"] * (1 + 0.1 * draw(7, *own, 1, 1).to(dtype))
        kf, y = KF(linear(t, transition=F, control=t["q"]), "sqrt", compiled=compiled), t["y"].nan_to_num()
        out = kf(y, torchkf.Gaussian(t["mean"], 1.0), controls=y.expand(-1, -1, 2))
        loss = sum((x * draw(9, *x.shape).to(dtype)).sum() for x in (out.mean, out.cov, out.log_likelihood))
        results.append(torch.autograd.grad(loss, list(t.values())))
    assert_same(*results, 1e-10 if dtype == torch.float64 else 1e-3)
    assert kernel_runs == [True]


@pytest.mark.parametrize("fault", [None, "total", "factor"])
def test_a_gradient_is_lent_only_where_the_two_forms_agree(fault):
    factors, total = draw(0, 3, 4, 2, 2).tril().abs() + torch.eye(2), draw(1, 3)
    covs, other = factors @ factors.mT, total.clone()
    other[1] += 1e-6 * (fault == "total")
    covs[1, 2, 1, 1] *= 1 + 1e-6 * (fault == "factor")
    assert verdicts(total, other, factors, covs, 8).isnan().tolist() == [False, fault is not None, False]


def test_factors_keep_their_own_gradient_where_matrices_lose_digits(kernel_runs):
    t = tensors(m=1)
    KF(linear(t), "sqrt").log_likelihood(t["y"], torchkf.Gaussian(t["mean"].requires_grad_(), 1e15))
    assert kernel_runs == [False]


def test_a_smoother_whose_gain_magnifies_rounding_steps_aside(kernel_runs):
    F, y = torch.tensor([[0.5, 0.4], [0.4, 0.5]]).double(), torch.arange(60.0).double().sin()[:, None]
    kf = EKF(Model(lambda x: x @ F.T, torch.eye(1, 2).double(), 0.0, 1.0))
    assert "lost digits" in kf.explain(y, torchkf.Gaussian(torch.zeros(2).double(), 1.0), method="smooth")


@pytest.mark.parametrize(("dtype", "noise", "tolerance"), [(torch.float64, 1e-6, 1e-7), (torch.float32, 1.0, 1e-3)])
def test_the_ensemble_kernels(monkeypatch, dtype, noise, tolerance):
    t = {name: x.to(dtype) for name, x in tensors(3, 2).items()}
    t["r"] *= noise**0.5
    prior = torchkf.Gaussian.from_variance(t["mean"], torch.tensor([1.0, 0.0, 2.0], dtype=dtype))

    def run(**how):
        generator = torch.Generator().manual_seed(0)
        out = torchkf.EnsembleKalmanFilter(bent(t), 13, inflation=1.1, generator=generator, **how)(t["y"], prior)
        return out.mean, out.scale, out.log_likelihood

    plain = run(compiled=False)
    monkeypatch.setattr("torchkf.filters.ensemble._among_observations", None)
    assert_same(run(), plain, tolerance)
