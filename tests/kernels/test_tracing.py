"""Each traced operator against torch: its value, its gradient, and the machine code of both."""

import numpy as np
import pytest
import torch
from torch.nn import functional

from torchkf.filters.compiled import formulas
from torchkf.filters.compiled.eligibility import Declined
from torchkf.kernels.codegen.kernel import Kernel, Variant
from torchkf.kernels.kalman.transforms import entries
from torchkf.kernels.tracing import operations
from torchkf.kernels.tracing.derivatives import gradient
from torchkf.kernels.tracing.expressions import Program, leaves

A = torch.tensor([[0.3, -1.0, 2.0], [0.5, 0.1, -0.7], [1.5, 0.2, 0.9]], dtype=torch.float64)


def written_in_place(x):
    out = torch.empty_like(x)
    out[..., 0] = x[..., 1] * x[..., 2]
    out[..., 1:] = 2.0
    out[..., 2] += x[..., 0]
    view = out[..., :2]
    view *= x[..., :2].clone().exp_()
    return out + x.new_zeros(3) + torch.ones_like(x) * x.new_full((3,), 0.5) + x.clone().zero_()


def of_positive(function):
    return lambda x: function(x.abs())


def of_two(name):
    function = getattr(torch, name)
    return lambda x: function(x.abs() + 0.1, x.roll(1, -1))


ONE_ARGUMENT = (
    "abs acos asin atan cos cosh erf exp expm1 floor log1p neg reciprocal relu sigmoid sign sin sinh square tan tanh"
)
FUNCTIONS = {
    **{name: getattr(torch, name) for name in ONE_ARGUMENT.split()},
    **{name: of_positive(getattr(torch, name)) for name in ("log", "log10", "sqrt", "rsqrt")},
    **{name: getattr(functional, name) for name in ("gelu", "silu", "softplus", "leaky_relu", "elu")},
    **{name: of_two(name) for name in ("atan2", "hypot", "maximum", "minimum", "pow", "remainder", "div")},
    "options": lambda x: functional.gelu(x, approximate="tanh") + functional.softplus(x, 3, 1) + x.sub(A[0], alpha=3),
    "arithmetic": lambda x: (
        (1 - x) / 3 + x**-2 + 2**x + x.abs() ** 1.5 + x**0 + x.addcmul(x, x, value=2).lerp(A[1], 0.3)
    ),
    "clamps": lambda x: x.clamp(-0.3, 0.4) + x.clamp(max=0.1) + x.clamp_min(0) + x.clamp_max(0.2) + x.maximum(x),
    "flags": lambda x: (
        torch.where((x > 0) & ~(x >= 0.5) | (x == 2), x, -x * (x != 1)) + (x <= 0).double() + (x < 0.2) * x
    ),
    "masks": lambda x: x.masked_fill(A[0] > 0, 2.0) * x.detach(),
    "products": lambda x: x @ A + (A @ x[..., None])[..., 0] + functional.linear(x, A, A[0]) + (x @ A[1])[..., None],
    "einsum": lambda x: torch.einsum("...i,...j,jk->...k", x, x, A) + torch.linalg.cross(x, x.flip(-1) ** 2),
    "reductions": lambda x: (
        x.cumsum(-1) * x.sum(-1, keepdim=True) + (x.mean(-1) + x.prod(-1) + x.norm(dim=-1))[..., None]
    ),
    "views": lambda x: torch.cat(
        [x[..., [2, 0]], x.split([1, 2], -1)[1], torch.diag_embed(x).mT.flatten(-2), A[:1].expand(len(x), 3)], -1
    ),
    "rounding": lambda x: torch.cat([(3 * x).round(), (0 * x + A[1]).round(), (0 * x + 1.5).round()], -1) * x[..., :1],
    "extremes": lambda x: functional.pad(x, (1, 1), value=0.5) * (x.amax(-1) + x[..., [0, 0, 1]].amin(-1))[..., None],
    "counts": lambda x: x * (x > 0.7).any(-1, keepdim=True) + x * x * (x > -0.5).all(-1, keepdim=True) + x.isnan(),
    "solves": lambda x: (
        torch.linalg.solve_triangular(A + torch.diag_embed(x), x[..., None], upper=False)[..., 0]
        + torch.linalg.solve_triangular(A, x[..., None, :], upper=True, left=False)[..., 0, :]
    ),
    "in place": written_in_place,
}
STATES = torch.tensor([[0.3, -0.7, 0.55], [-0.2, 0.9, 0.15], [0.6, 0.45, -0.8]], dtype=torch.float64)


def formula_of(functions):
    """The results, followed by the gradient of their sum; and the constants."""

    def call(source):
        x = source("x", (3,), 3)
        return {"all": (torch.cat([function(x) for function in functions], -1) + 0.0, 1)}

    functions, x = tuple(functions), leaves("x", 3)
    formula = formulas.formula_of(formulas.Subject("f", functions, call, (3,), None), STATES)
    constants = formula.tensors["f_constants"][0]
    results = formula.program.run({"x": x, "f_constants": leaves("constants", len(constants))})
    return Program.of([*results, *gradient(results, [1.0] * len(results), x)]), constants


def run_in_torch(formula, states, inputs):
    return formulas.run_in_torch(formula, inputs | {"x": states}, states)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_formula_has_the_values_and_gradients_of_torch(name):
    formula, constants = formula_of([FUNCTIONS[name]])
    states = STATES.clone().requires_grad_()
    values = FUNCTIONS[name](states)
    expected = torch.cat([values, *torch.autograd.grad(values.sum(), states)], -1)
    torch.testing.assert_close(
        run_in_torch(formula, STATES, {"constants": constants}), expected, atol=1e-12, rtol=1e-12
    )


def test_machine_code_has_the_values_of_the_formula():
    formula, constants = formula_of(FUNCTIONS.values())
    assert {line[0] for line in formula.lines} >= set(operations.LIBRARY)
    arrays = {"x": STATES[:, None, None].numpy(), "constants": constants[None, None, None].numpy()}
    results = np.empty((3, 1, 1, len(formula.results)))

    def recursion(space):
        inputs = {
            name: entries(space.matrix(1, x.shape[-1]).read(space.array(name, "group"))) for name, x in arrays.items()
        }
        row = space.matrix(1, results.shape[-1])
        for i, value in enumerate(formula.run(inputs, lambda number: space.code.broadcast(number, space.vector))):
            row[0, i] = value
        row.write(space.array("results", "group"))

    Kernel(recursion, Variant(results.dtype, 2, (("states", 3),)))(
        {"tasks": 2, "groups": 3}, arrays | {"results": results}, 1
    )
    np.testing.assert_allclose(results[:, 0, 0], run_in_torch(formula, STATES, {"constants": constants}), atol=1e-12)


@pytest.mark.parametrize(
    "function", [lambda x: x.float(), lambda x: x.long(), lambda x: x[x > 0], lambda x: x.norm(1, -1)]
)
def test_what_would_be_recorded_wrongly_is_refused(function):
    with pytest.raises(Declined):
        formula_of([function])
