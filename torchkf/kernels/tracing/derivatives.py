"""Reverse-mode differentiation of expressions. The result is expressions again, so it can be repeated."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence

from torchkf.kernels.tracing.expressions import FLAGS, Expression, expression, in_order, through_layer

# From the operands and the result, the derivative with respect to each operand.
_SLOPES: dict[str, Callable[..., Sequence[Expression | float]]] = {
    "add": lambda a, b, y: (1.0, 1.0),
    "sub": lambda a, b, y: (1.0, -1.0),
    "mul": lambda a, b, y: (b, a),
    "div": lambda a, b, y: (1.0 / b, -y * (1.0 / b)),
    "pow": lambda a, b, y: (
        b.equals(0.0).select(0.0, b * a.through("pow", b - 1.0)),
        a.equals(0.0).select(0.0, y * a.through("log")),
    ),
    "atan2": lambda a, b, y: (b / (a * a + b * b), -a / (a * a + b * b)),
    "fabs": lambda x, y: ((x > 0.0).select(1.0, (x < 0.0).select(-1.0, 0.0)),),
    "sqrt": lambda x, y: (0.5 / y,),
    "exp": lambda x, y: (y,),
    "expm1": lambda x, y: (y + 1.0,),
    "log": lambda x, y: (1.0 / x,),
    "log1p": lambda x, y: (1.0 / (1.0 + x),),
    "sin": lambda x, y: (x.through("cos"),),
    "cos": lambda x, y: (-x.through("sin"),),
    "tan": lambda x, y: (1.0 + y * y,),
    "asin": lambda x, y: (1.0 / (1.0 - x * x).through("sqrt"),),
    "acos": lambda x, y: (-1.0 / (1.0 - x * x).through("sqrt"),),
    "atan": lambda x, y: (1.0 / (1.0 + x * x),),
    "sinh": lambda x, y: (x.through("cosh"),),
    "cosh": lambda x, y: (x.through("sinh"),),
    "tanh": lambda x, y: (1.0 - y * y,),
    "erf": lambda x, y: ((-x * x).through("exp") * (2 / math.sqrt(math.pi)),),
}
_FLAT = {"leaf", "number", "detach", "floor", *FLAGS}


def gradient(
    results: Sequence[Expression],
    weights: Sequence[Expression | float],
    inputs: Sequence[Expression],
    matrices: Collection[str] = (),
) -> list[Expression]:
    """The derivatives of the weighted sum of the results. The inputs count as independent, and the weights as fixed.

    They are followed by an "outer" for each use of the ``matrices`` in a layer: its operands are a column and a row,
    whose product adds to that matrix's gradient.
    """
    zero, given = expression(0.0), set(inputs)
    totals: dict[Expression, Expression] = {}
    for result, weight in zip(results, weights, strict=True):
        totals[result] = totals.get(result, zero) + weight
    of_layers: dict[Expression, list[Expression]] = {}
    outers: list[Expression] = []
    for node in reversed(in_order(results, inputs)):
        terms: Iterable[tuple[Expression, Expression]] = ()
        if node in of_layers:
            layer, incoming = node.detail, of_layers[node]
            back = through_layer(layer._replace(transposed=not layer.transposed), incoming)
            terms = zip(node.operands, back, strict=True)
            if layer.name in matrices:
                sides = (*incoming, *node.operands) if layer.transposed else (*node.operands, *incoming)
                outers.append(Expression("outer", *sides, detail=(layer, len(outers))))
        elif node not in totals or node in given or node.operation in _FLAT:
            continue
        elif node.operation == "entry":
            incoming = of_layers.setdefault(node.operands[0], [zero] * node.operands[0].detail.size)
            incoming[node.detail] = incoming[node.detail] + totals[node]
        else:
            terms = _terms(node, totals[node])
        for operand, term in terms:
            totals[operand] = totals.get(operand, zero) + term
    return [totals.get(node, zero) for node in inputs] + outers


def _terms(node: Expression, total: Expression) -> list[tuple[Expression, Expression]]:
    if node.operation == "select":
        flag, if_true, if_false = node.operands
        return [(if_true, flag.select(total, 0.0)), (if_false, flag.select(0.0, total))]
    slopes = _SLOPES[node.operation](*node.operands, node)
    return [(operand, total * slope) for operand, slope in zip(node.operands, slopes, strict=True)]
