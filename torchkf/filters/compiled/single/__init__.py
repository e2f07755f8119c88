"""Single steps on the kernels.

A step's arithmetic takes a microsecond, so all else is done once for each kind of call. Each function here returns
None for what it does not take, bad input included, and the plain path then has its say.
"""

from torchkf.filters.compiled.single.steps import again, expect, predict, update

__all__ = ["again", "expect", "predict", "update"]
