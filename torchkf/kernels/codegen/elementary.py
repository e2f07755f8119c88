"""Functions of vectors of doubles, to about 1e-9: enough for single-precision data, and far quicker than libm."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torchkf.kernels.codegen.values import Type, Value

_FRACTION_BITS, _BIAS = 52, 1023


def phasor(turns: Value) -> tuple[Value, Value]:
    """The cosine and sine of 2 pi ``turns``, from the series at half the angle."""
    half = (turns - _nearest(turns)) * math.pi
    square = half * half
    cos = _polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in range(8)])
    sin = _polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)]) * half
    return cos * cos - sin * sin, (sin + sin) * cos


def exp(x: Value) -> Value:
    """For ``x`` between -700 and 700."""
    twos = _nearest(x * (1 / math.log(2)))
    series = _polynomial(x - twos * math.log(2), [1 / math.factorial(k) for k in range(9)])
    exponent = _cast("fptosi", twos, "i64") + _BIAS
    return series * _cast("bitcast", exponent * (1 << _FRACTION_BITS), "double")


def log(x: Value) -> Value:
    """For positive, normal ``x``, by log m = 2 artanh((m - 1) / (m + 1)) for m within a factor of sqrt(2) of 1."""
    exponent = _cast("bitcast", x * math.sqrt(2), "i64") & (0x7FF << _FRACTION_BITS)
    power = _cast("bitcast", exponent, "double")
    ratio = (x - power) / (x + power)
    twos = _cast("sitofp", exponent, "double") * 2.0**-_FRACTION_BITS - _BIAS
    return twos * math.log(2) + ratio * _polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(6)])


def _nearest(x: Value) -> Value:
    return (x + 0.5).through("floor")


def _polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def _cast(operation: str, value: Value, element: str) -> Value:
    type = Type(element, value.type.width)
    return value.code.emit(type, f"{operation} {value} to {type}")
