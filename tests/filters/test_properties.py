"""Seeded searches over shapes, gaps and scales."""

from dataclasses import replace

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchkf
from tests.filters import dense
from tests.filters.variants import FORMS, VARIANTS

seeds, sizes = st.integers(0, 2**16), st.integers(1, 4)
any_variant = st.sampled_from(sorted(VARIANTS))


@settings(max_examples=60)
@given(any_variant, seeds, sizes, sizes, sizes, st.sampled_from([0.0, 0.4, 1.0]), st.booleans())
def test_any_shape_and_gaps(name, seed, n, m, steps, gaps, is_complex):
    p = dense.random_problem(seed, n, m, steps, gaps=gaps, dtype=torch.complex128 if is_complex else torch.float64)
    dense.assert_same(VARIANTS[name].on(p).smooth(p.y, p.prior()), dense.smoothed(p))


@settings(max_examples=40)
@given(any_variant, seeds, st.lists(st.sampled_from([(), (2,), (3, 1), (3, 2)]), min_size=9, max_size=9))
def test_every_part_may_have_its_own_batch(name, seed, batches):
    parts = [dense.random_problem(seed, 2, 2, 3, batch).tensors()[i] for i, batch in enumerate(batches)]
    p, batch = dense.Problem(*parts), torch.broadcast_shapes(*batches)
    full = [part.expand(*batch, *part.shape[len(own) :]) for part, own in zip(parts, batches, strict=True)]
    dense.assert_same(VARIANTS[name].on(p).smooth(p.y, p.prior()), dense.smoothed(dense.Problem(*full)))


@settings(max_examples=40)
@given(any_variant, seeds, st.lists(st.integers(-9, 9), min_size=5, max_size=5))
def test_each_state_and_datum_may_have_its_own_unit(name, seed, exponents):
    p = dense.random_problem(seed, steps=4)
    a, b = (10 ** torch.tensor(exponents, dtype=torch.float64)).split([3, 2])
    column_a, column_b = a.unsqueeze(-1), b.unsqueeze(-1)
    states = {
        "F": p.F * column_a / a,
        "c": p.c * a,
        "Q": p.Q * column_a * a,
        "mean": p.mean * a,
        "cov": p.cov * column_a * a,
    }
    scaled = replace(p, **states, H=p.H * column_b / a, d=p.d * b, R=p.R * column_b * b, y=p.y * b)
    result = VARIANTS[name].on(scaled).smooth(scaled.y, scaled.prior())
    torch.testing.assert_close(
        (result.mean / a, result.cov / column_a / a), dense.smoothed(p)[:2], rtol=1e-8, atol=1e-8
    )


@given(st.sampled_from([None, *FORMS]), seeds)
def test_single_precision_stays_single_and_close(form, seed):
    p = dense.random_problem(seed)
    single = p.map(torch.Tensor.float)
    result = torchkf.KalmanFilter(single.model(), form).smooth(single.y, single.prior())
    dense.assert_same(result, tuple(field.float() for field in dense.smoothed(p)), 2e-4)
