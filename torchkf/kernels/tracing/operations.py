"""What torch's operators do to arrays of expressions. An operator that is not here makes a function untraceable."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchkf.kernels.tracing import Untraceable
from torchkf.kernels.tracing.expressions import FLAGS, Expression, expression

# These only move entries about, or fill with zeros, so torch itself runs them, on the entries' serial numbers.
REARRANGING = frozenset(
    """alias cat clone constant_pad_nd diag_embed diagonal expand flip gather index index_select new_zeros permute
    repeat roll select slice split split_with_sizes squeeze stack t transpose tril triu unbind unfold unsqueeze view
    _unsafe_view zeros_like""".split()  # noqa: SIM905
)


def as_number(x: Expression) -> Expression:
    return x.select(1.0, 0.0) if x.operation in FLAGS else x


def _as_flag(x: Expression) -> Expression:
    return ~x.equals(0.0)


def whole_power(x: Expression, exponent: int) -> Expression:
    if exponent < 0:
        return 1.0 / whole_power(x, -exponent)
    return functools.reduce(operator.mul, [x] * exponent, expression(1.0))


def _clamp(x: Expression, min: Expression | None = None, max: Expression | None = None) -> Expression:
    x = x if min is None else x.at_least(min)
    return x if max is None else x.at_most(max)


def _maximum(a: Expression, b: Expression) -> Expression:
    # The mean serves ties, where torch halves the gradient, and passes on a NaN.
    return (a > b).select(a, (a < b).select(b, 0.5 * (a + b)))


def _sigmoid(x: Expression) -> Expression:
    small = (x > 0.0).select(-x, x).through("exp")
    return (x > 0.0).select(1.0, small) / (1.0 + small)


def _softplus(x: Expression, beta: Any = 1.0, threshold: Any = 20.0) -> Expression:
    return (x * beta > threshold).select(x, (x * beta).at_most(threshold).through("exp").through("log1p") / beta)


def _gelu(x: Expression, approximate: str = "none") -> Expression:
    if approximate == "tanh":
        return 0.5 * x * (1.0 + ((x + 0.044715 * x * x * x) * math.sqrt(2 / math.pi)).through("tanh"))
    return 0.5 * x * (1.0 + (x * math.sqrt(0.5)).through("erf"))


def _elu(x: Expression, alpha: Any = 1.0, scale: Any = 1.0, input_scale: Any = 1.0) -> Expression:
    return (x > 0.0).select(x, (x.at_most(0.0) * input_scale).through("expm1") * alpha) * scale


def nearest_whole(x: Expression) -> Expression:
    """To the nearest whole number, and at a half to the even one."""
    up = (x + 0.5).through("floor")
    return (up - x).equals(0.5).select(2.0 * (0.5 * up).through("floor"), up)


def _library(name: str) -> Callable[..., Expression]:
    return lambda x, *others: x.through(name, *others)


LIBRARY = "acos asin atan atan2 cos cosh erf exp expm1 floor log log1p pow sin sinh sqrt tan tanh".split()  # noqa: SIM905

# Flags arrive as the numbers 0 and 1.
ELEMENTWISE: dict[str, Callable[..., Expression]] = {
    **{name: _library(name) for name in LIBRARY},
    "add": lambda a, b, alpha=1.0: a + b * alpha,
    "sub": lambda a, b, alpha=1.0: a - b * alpha,
    "rsub": lambda a, b, alpha=1.0: b - a * alpha,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": abs,
    "addcmul": lambda a, b, c, value=1.0: a + b * c * value,
    "lerp": lambda a, b, weight: a + (b - a) * weight,
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / x.through("sqrt"),
    "hypot": lambda a, b: (a * a + b * b).through("sqrt"),
    "log10": lambda x: x.through("log") / math.log(10),
    "remainder": lambda a, b: a - b * (a / b).through("floor"),
    "sign": lambda x: (x > 0.0).select(1.0, (x < 0.0).select(-1.0, 0.0)),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: x.at_most(max),
    "maximum": _maximum,
    "minimum": lambda a, b: -_maximum(-a, -b),
    "relu": lambda x: (x <= 0.0).select(0.0, x),
    "leaky_relu": lambda x, negative_slope=0.01: (x > 0.0).select(x, x * negative_slope),
    "elu": _elu,
    "round": nearest_whole,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "softplus": _softplus,
    "gelu": _gelu,
    "where": lambda flag, a, b: _as_flag(flag).select(a, b),
    "masked_fill": lambda x, flag, value: _as_flag(flag).select(value, x),
    "copy": lambda old, new, non_blocking=False: new,
    "fill": lambda old, new: new,
    "zero": lambda old: expression(0.0),
    "detach": _library("detach"),
}
COMPARING: dict[str, Callable[..., Expression]] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "eq": Expression.equals,
    "isnan": lambda a: ~a.equals(a),
    "ne": lambda a, b: ~a.equals(b),
    **{f"{kind}_and": lambda a, b: _as_flag(a) & _as_flag(b) for kind in ("bitwise", "logical")},
    **{f"{kind}_or": lambda a, b: _as_flag(a) | _as_flag(b) for kind in ("bitwise", "logical")},
    **{f"{kind}_not": lambda a: a.equals(0.0) for kind in ("bitwise", "logical")},
}


def _axes(dim: Sequence[int] | int | None) -> tuple[int, ...] | None:
    return (dim,) if isinstance(dim, int) else tuple(dim or ()) or None


def _sum(x: np.ndarray, dim: Any = None, keepdim: bool = False) -> np.ndarray:
    return np.asarray(x.sum(_axes(dim), keepdims=keepdim), dtype=object)


def _mean(x: np.ndarray, dim: Any = None, keepdim: bool = False) -> np.ndarray:
    total = _sum(x, dim, keepdim)
    return total / (x.size // total.size)


def _norm(x: np.ndarray, ord: float = 2, dim: Any = None, keepdim: bool = False) -> np.ndarray:
    if ord != 2:
        raise Untraceable("uses a norm other than the Euclidean")

    def root(square: Expression) -> Expression:  # with torch's gradient of 0 at the origin
        return square.equals(0.0).select(0.0, square.equals(0.0).select(1.0, square).through("sqrt"))

    return np.frompyfunc(root, 1, 1)(_sum(x * x, dim, keepdim))


def _cross(a: np.ndarray, b: np.ndarray, dim: int = -1) -> np.ndarray:
    return np.roll(a, -1, dim) * np.roll(b, 1, dim) - np.roll(a, 1, dim) * np.roll(b, -1, dim)


def _solve_triangular(
    a: np.ndarray, b: np.ndarray, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> np.ndarray:
    if not left:
        return _solve_triangular(a.mT, b.mT, upper=not upper, unitriangular=unitriangular).mT
    rows: dict[int, np.ndarray] = {}
    for i in range(a.shape[-1])[:: -1 if upper else 1]:
        row = functools.reduce(operator.sub, (a[..., i, j, None] * x for j, x in rows.items()), b[..., i, :])
        rows[i] = row * (1.0 if unitriangular else 1.0 / a[..., i, i, None])
    return np.stack(np.broadcast_arrays(*(rows[i] for i in sorted(rows))), -2)


def _count_test(x: np.ndarray, dim: Any, keepdim: bool, *, every: bool) -> np.ndarray:
    """Whether every entry is set, or else any, by counting those that would decide it."""
    deciding = np.frompyfunc(lambda entry: as_number(entry.equals(0.0) if every else _as_flag(entry)), 1, 1)(x)
    return np.frompyfunc(lambda count: count.equals(0.0) if every else count > 0.0, 1, 1)(_sum(deciding, dim, keepdim))


def _extreme(of_two: Callable[..., Expression], x: np.ndarray, dim: Any = None, keepdim: bool = False) -> np.ndarray:
    """The entries that tie share the gradient equally, as in torch."""
    best = x
    for axis in _axes(dim) or range(x.ndim):
        best = np.frompyfunc(of_two, 2, 1).reduce(best, axis, keepdims=True)
    ties = np.frompyfunc(lambda entry, best: as_number(entry.equals(best)), 2, 1)(x, best)
    chosen = np.frompyfunc(lambda tie, entry: _as_flag(tie).select(entry, 0.0), 2, 1)(ties, x)
    return _sum(chosen, dim, keepdim) / _sum(ties, dim, keepdim)


# These see whole arrays, and their other arguments as they were given.
CONTRACTING: dict[str, Callable[..., Any]] = {
    "dot": np.matmul,
    "linalg_solve_triangular": _solve_triangular,
    "any": lambda x, dim=None, keepdim=False: _count_test(x, dim, keepdim, every=False),
    "all": lambda x, dim=None, keepdim=False: _count_test(x, dim, keepdim, every=True),
    "amax": functools.partial(_extreme, _maximum),
    "amin": functools.partial(_extreme, ELEMENTWISE["minimum"]),
    "sum": _sum,
    "mean": _mean,
    "prod": lambda x, dim=None, keepdim=False: x.prod(dim, keepdims=keepdim),
    "cumsum": np.cumsum,
    "linalg_vector_norm": _norm,
    "linalg_cross": _cross,
}
