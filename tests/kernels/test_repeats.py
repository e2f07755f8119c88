"""A call that was prepared once must notice whatever is different the next time."""

import gc
import weakref

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode

import torchkf
from tests.kernels.test_single_steps import BELIEF, EYE, MODEL, Y, assert_same
from torchkf import Gaussian, KalmanFilter, StateSpaceModel
from torchkf.filters.compiled import single, usual

DATA = torch.randn(4, 9, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def warmed():
    """A filter whose steps and pass have all been prepared."""
    kf = KalmanFilter(MODEL.replace(transition=MODEL.transition.clone(), observation_noise=0.5 * EYE[:2, :2]))
    kf.update(kf.predict(BELIEF), Y)
    assert single.again(kf, BELIEF, None, {}) is not None
    assert single.again(kf, BELIEF, Y, {}) is not None
    assert usual.usual_pass(kf, DATA, BELIEF, "filter") is not None
    return kf


@given(
    seed=st.integers(0, 1 << 30),
    batches=st.lists(st.sampled_from([(), (), (), (1,), (4,), (2, 1), (2, 4)]), min_size=8, max_size=8),
    method=st.sampled_from(["forward", "smooth", "log_likelihood"]),
)
def test_the_usual_pass_equals_the_general_one_bit_for_bit(seed, batches, method):
    generator = torch.Generator().manual_seed(seed)
    for gaps in 0, 0, 0.2 * (seed % 2):
        events = (3, 3), (2, 3), (3, 4), (2, 4), (3,), (2,), (3,), (3, 4)
        F, H, Q, R, c, d, mean, P = (
            torch.randn(*batch, *event, generator=generator, dtype=torch.float64)
            for batch, event in zip(batches, events, strict=True)
        )
        F = 0.4 * (F.mT if seed % 5 == 0 else F)
        if seed % 4 == 0:
            F, d = (
                torchkf.PerStep(torch.stack([x * (1 - 0.1 * k) for k in range(9)], axis))
                for x, axis in ((F, -3), (d, -2))
            )
        kf = KalmanFilter(StateSpaceModel(F, H, Q @ Q.mT, R @ R.mT, transition_offset=c, observation_offset=d))
        y = DATA.masked_fill(torch.rand(DATA.shape[seed % 3 :], generator=generator) < gaps, torch.nan)
        ours, general = (getattr(kf, method)(y, Gaussian(mean, P @ P.mT), step=step) for step in (None, 0))
        if method != "log_likelihood":
            ours, general = ([x.mean, x.cov, x.log_likelihood, x.final.mean, x.final.cov] for x in (ours, general))
        torch.testing.assert_close(ours, general, rtol=0, atol=0)


@pytest.mark.parametrize("method", ["forward", "smooth"])
def test_so_do_its_gradients(method):
    given = [EYE.expand(9, 3, 3) * 0.9, EYE[:2] + 0.2, EYE[0, 0], Y.abs(), BELIEF.cov, DATA]
    F, H, q, r, P, y = trained = [x.clone().requires_grad_() for x in given]
    kf = KalmanFilter(StateSpaceModel(torchkf.PerStep(F), H, q, torchkf.DiagonalNoise(r)))
    assert usual.usual_pass(kf, y, Gaussian(BELIEF.mean, P), "filter") is not None
    outs = [getattr(kf, method)(y, Gaussian(BELIEF.mean, P), step=step) for step in (None, 0)]
    losses = [x.mean.sum() + x.log_likelihood.sum() + x.final.cov[..., 0, 1].sum() for x in outs]
    torch.testing.assert_close(*(torch.autograd.grad(loss, trained) for loss in losses), rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("form", [None, "sqrt"])
def test_passes_with_times_and_controls_are_prepared_once_too(form, monkeypatch):
    model = MODEL.replace(transition=torchkf.GaussMarkov(1.0, 2.0), process_noise=None, control=EYE[:, :2])
    for scale in 1, 2:
        inputs = {"times": scale * torch.arange(9.0).double() ** 1.5, "controls": scale * DATA}
        ours, plain = (KalmanFilter(model, form, compiled=each) for each in (True, False))
        assert ours.explain(DATA, BELIEF, **inputs).startswith("compiled")
        assert_same(ours(DATA, BELIEF, **inputs), plain(DATA, BELIEF, **inputs))
        monkeypatch.setattr("torchkf.filters.compiled.job.LinearJob", None)


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("steps", [1, 7, 10])
def test_a_part_with_the_wrong_number_of_steps_is_refused(steps, trained):
    kf = KalmanFilter(MODEL.replace(transition=torchkf.PerStep(EYE.repeat(steps, 1, 1).requires_grad_(trained))))
    with pytest.raises(torchkf.InputError, match=f"has {steps} steps"):
        kf(DATA, BELIEF)


CHANGES = {
    "in place": lambda kf: kf.model.transition.data.mul_(0.5),
    "transposed": lambda kf: setattr(kf.model, "transition", kf.model.transition.T),
    "offsets": lambda kf: [
        setattr(kf.model, f"{k}_offset", x) for k, x in (("transition", EYE[0]), ("observation", Y))
    ],
    "angles": lambda kf: setattr(kf.model, "observation_manifold", torchkf.Manifold([1])),
    "bounds": lambda kf: setattr(kf, "model", kf.model.replace(state_bounds=(0.9, None))),
    "gate": lambda kf: setattr(kf, "method", KalmanFilter(MODEL, robust=torchkf.Gate(0.1)).method),
    "memory": lambda kf: setattr(kf, "model", kf.model.replace(process_noise=torchkf.AdaptiveNoise(EYE))),
    "a number": lambda kf: setattr(kf, "model", kf.model.replace(observation_noise=7.0)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_filter_is_followed(change):
    kf = warmed()
    CHANGES[change](kf)
    plain = KalmanFilter(kf.model, robust=kf.method.robust, compiled=False)
    for _ in range(2):
        ours, expected = (each.predict(each.update(BELIEF, 3 * Y)) for each in (kf, plain))
        assert_same(ours, expected)
        assert ours.memory.keys() == expected.memory.keys()
    if change in ("angles", "bounds", "gate", "memory"):
        assert usual.usual_pass(kf, DATA, BELIEF, "filter") is None
    else:
        assert_same(kf(DATA, BELIEF), plain(DATA, BELIEF))


def test_values_are_checked_in_every_call():
    kf = warmed()
    assert "first 2 steps are plain" in kf.explain(DATA.repeat(1, 2, 1), Gaussian(BELIEF.mean, 1e14 * EYE))
    assert usual.usual_pass(kf, DATA, Gaussian(BELIEF.mean, 1e14 * EYE), "filter") is None
    with pytest.raises(torchkf.InputError, match="infinite"):
        kf(DATA.where(DATA < 1, torch.inf), BELIEF)
    with pytest.raises(torchkf.InputError, match="not among the parts"):
        kf.update(BELIEF, Y, transition=EYE)
    kf.model.process_noise = torch.nn.Parameter(EYE.clone())
    with torch.no_grad():
        kf(DATA, BELIEF)
    assert kf(DATA, BELIEF).mean.requires_grad
    assert kf.predict(BELIEF).cov.requires_grad
    kf.model.process_noise.data[0, 0] = -1e-3
    with torch.no_grad(), pytest.raises(torchkf.InputError, match="process_noise"):
        kf(DATA, BELIEF)


def test_transforms_and_modes_see_a_repeated_step():
    kf, seen = warmed(), []

    class Watch(TorchDispatchMode):
        _should_skip_dynamo = classmethod(lambda cls: False)

        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            seen.append(operator)
            return operator(*args, **kwargs or {})

    def step(y):
        return kf.update(BELIEF, y).mean

    gain = torch.autograd.functional.jacobian(step, Y)
    torch.testing.assert_close(torch.func.jacrev(step)(Y), gain)
    torch.testing.assert_close(torch.func.vmap(step)(DATA[0]), step(DATA[0]))
    with forward_ad.dual_level():
        torch.testing.assert_close(forward_ad.unpack_dual(step(forward_ad.make_dual(Y, Y))).tangent, gain @ Y)
    with Watch():
        assert single.again(kf, BELIEF, Y, {}) is None


def test_results_own_their_memory_and_no_input_is_kept():
    kf, y = warmed(), DATA[:, :8].clone()
    first, second, alive = kf(y, BELIEF), kf(y, BELIEF), weakref.ref(y)
    first.mean.zero_()
    assert_same(first.final, second.states[:, -1])
    del y
    gc.collect(0)
    assert alive() is None
