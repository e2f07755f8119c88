"""The linear kernels against a textbook filter differentiated by autograd."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.kernels.reference import NAMES, arguments, assert_same, kernel, problem, textbook, with_gradients
from torchkf.filters.compiled.eligibility import Declined
from torchkf.kernels.codegen import machine
from torchkf.kernels.kalman import plan

MODES = ["filter", "smooth", "likelihood"]
STEPS = 34
EVERY_PART_VARIES = dict.fromkeys(NAMES[:6], STEPS) | {"transition": STEPS - 1}
BATCHES = {
    "one sequence": {"gaps": 0.2, "varying": EVERY_PART_VARIES},
    "one model": {"batch": (19,), "own": {"mean": (19,), "transition_offset": (19,)}},
    "a model each": {"batch": (19,), "own": dict.fromkeys(NAMES, (19,)), "gaps": 0.2, "varying": EVERY_PART_VARIES},
    "a bank of models": {"batch": (5, 1), "own": {"process_noise": (3,)}, "varying": {"observation": STEPS}},
}


def check(tensors, mode, form="standard", tolerance=1e-10):
    exact = {name: x.double() for name, x in tensors.items()}
    if form == "sqrt":
        assert_same(kernel(tensors, mode, form), textbook(*arguments(exact), mode), tolerance)
    else:
        ours = with_gradients(lambda given: kernel(given, mode, form), tensors)
        assert_same(ours, with_gradients(lambda given: textbook(*arguments(given), mode), exact), tolerance)


@pytest.mark.parametrize("batch", BATCHES)
@pytest.mark.parametrize("form", ["standard", "joseph", "sqrt"])
@pytest.mark.parametrize("mode", MODES)
def test_values_and_gradients(variant, batch, form, mode):
    check(problem(3, 2, STEPS, **BATCHES[batch]), mode, form)


@pytest.mark.parametrize("batch", ["one model", "a model each"])
def test_single_precision(variant, batch):
    tensors = problem(3, 2, STEPS, **BATCHES[batch], dtype=torch.float32)
    assert all(output.dtype == torch.float32 for output in kernel(tensors))
    check(tensors, "smooth", tolerance=3e-5)


@given(
    n=st.integers(1, 40),
    m=st.integers(1, 40),
    steps=st.integers(2, 4),
    own=st.dictionaries(st.sampled_from(NAMES), st.sampled_from([(2, 1), (9,), (1, 1), (2, 9)])),
    varying=st.sets(st.sampled_from(NAMES[:6])),
    gaps=st.sampled_from([0.0, 0.3]),
    form=st.sampled_from(["standard", "joseph", "sqrt"]),
)
def test_any_size_and_broadcast(n, m, steps, own, varying, gaps, form):
    own = {**own, "mean": (2, 9)}
    check(problem(n, m, steps, own=own, varying=dict.fromkeys(varying, steps), gaps=gaps), "smooth", form, 1e-9)


def test_large_block_diagonal_model_with_padded_observations():
    tensors = problem(70, 50, 5, (7,), varying={"observation": 5})
    tensors["transition"] = tensors["transition"] * torch.block_diag(*[torch.ones(k, k) for k in (1, 30, 0, 17, 22)])
    tensors["transition"][..., 8:16, :] = 0
    tensors["y"][:, 1, 20:] = tensors["y"][:, 3] = math.nan
    check(tensors, "smooth")


@pytest.mark.parametrize("size", [16, 32])
def test_narrower_vector_registers(variant, monkeypatch, size):
    monkeypatch.setattr(machine, "vector_bytes", lambda: size)
    for batch in "one model", "a model each":
        tensors = problem(3, 2, STEPS, **BATCHES[batch])
        assert_same(kernel(tensors, "smooth"), textbook(*arguments(tensors), "smooth"))
    tensors = problem(29, 11, STEPS)
    assert_same(kernel(tensors, "smooth"), textbook(*arguments(tensors), "smooth"))


@pytest.mark.parametrize("form", ["standard", "sqrt"])
@pytest.mark.parametrize("batch", [{"batch": (301,)}, BATCHES["a model each"]])
def test_threads_share_the_work(variant, monkeypatch, batch, form):
    monkeypatch.setattr(plan, "WORK_FOR_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    check(problem(3, 2, STEPS, **batch), "smooth", form)


def test_one_covariance_serves_sequences_with_the_same_model_and_gaps():
    tensors = problem(3, 2, 8, (4, 5))
    tensors["y"][:, :, 2, 0] = math.nan
    assert kernel(tensors)[1].shape == (1, 1, 8, 3, 3)
    tensors["y"][:, 3, 5, 1] = math.nan
    assert kernel(tensors)[1].shape == (1, 5, 8, 3, 3)
    check(tensors, "smooth")


def test_strided_inputs_and_absent_offsets(variant):
    tensors = problem(3, 2, STEPS, (19,), own={"transition": (19,)})
    del tensors["transition_offset"], tensors["observation_offset"]
    expected = textbook(*arguments(tensors))
    tensors["transition"] = tensors["transition"].mT.contiguous().mT
    tensors["observation"] = torch._neg_view(-tensors["observation"]).expand(19, STEPS, 2, 3)
    tensors["y"] = tensors["y"].permute(2, 1, 0).contiguous().permute(2, 1, 0)
    assert_same(kernel(tensors), expected)


@pytest.mark.parametrize("form", ["standard", "sqrt"])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_units_do_not_matter(form, scale):
    tensors = problem(3, 2, STEPS)
    powers = {"transition": 0, "observation": 0, "process_noise": 2, "observation_noise": 2, "cov": 2}
    means, covs, _ = kernel({name: x * scale ** powers.get(name, 1) for name, x in tensors.items()}, "smooth", form)
    assert_same([means / scale, covs / scale**2], kernel(tensors, "smooth", form)[:2])


def test_a_breakdown_spoils_only_its_own_sequence(variant):
    tensors = problem(3, 2, STEPS, (19,), own={"observation_noise": (19,)})
    tensors["observation_noise"][4] *= -100
    assert kernel(tensors)[2].isnan().nonzero().tolist() == [[4]]


def test_a_negative_variance_is_reported_only_if_it_is_returned():
    tensors = problem(2, 1, STEPS)
    tensors["transition"], tensors["observation"] = torch.eye(2).double()[None], torch.tensor([[[1.0, 0.0]]]).double()
    tensors["cov"], tensors["process_noise"] = torch.tensor([1.0, -1.0]).diag().double(), torch.zeros(1, 2, 2).double()
    assert kernel(tensors)[2].isnan()
    assert kernel(tensors, "likelihood")[2].isfinite()


@pytest.mark.parametrize("change", [{"transition": (5, 3, 3)}, {"observation": (1, 3, 3)}, {"mean": (4, 3)}])
def test_shapes_that_do_not_fit_never_reach_a_kernel(change):
    tensors = problem(3, 2, STEPS, (3,)) | {name: torch.ones(shape).double() for name, shape in change.items()}
    with pytest.raises(Declined):
        kernel(tensors)


@pytest.mark.parametrize("form", ["standard", "joseph"])
def test_a_settled_covariance_is_not_recomputed(form):
    tensors = problem(12, 5, 90, (2,), own={"process_noise": (2,)})
    covs = kernel(tensors, form=form)[1]
    assert (covs[:, 80:] == covs[:, -1:]).all()
    check(tensors, "smooth", form, 1e-12)


@pytest.mark.parametrize("disturbance", ["cycle", "slow growth", "late gap", "late change"])
def test_a_covariance_that_only_seems_settled_is_followed(disturbance):
    tensors = problem(3, 1, 150, varying={"observation_noise": 150 if disturbance == "late change" else 1})
    if disturbance == "late gap":
        tensors["y"][140] = math.nan
    elif disturbance == "late change":
        tensors["observation_noise"][:140] = 1.0
    else:  # two states that nothing observes
        hidden = torch.eye(2).flip(0) if disturbance == "cycle" else torch.eye(2)
        tensors["transition"] = torch.block_diag(torch.full((1, 1), 0.5), hidden).double()[None]
        tensors["observation"], tensors["cov"] = torch.eye(1, 3).double()[None], torch.arange(1.0, 4).diag().double()
        tensors["process_noise"] = torch.tensor([1, 0, 0 if disturbance == "cycle" else 1e-14]).diag().double()[None]
    assert_same(kernel(tensors), textbook(*arguments(tensors)), 1e-14)
