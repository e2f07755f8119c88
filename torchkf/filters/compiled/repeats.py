"""The shapes, strides and types of a call's tensors pick a prepared launch, which then needs only their addresses."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf.filters.compiled import eligibility

Results = list[Tensor] | None
Launch = Callable[[list[Tensor]], Results]

_MOST_LAUNCHES, _MOST_RECENT = 512, 6
guards: Any = torch._C._dynamo.guards  # what torch's compiler uses to call its own kernels; it imports nothing


class NotTaken(Exception):
    """The call is left to the general path, which also reports any bad input."""


class _Guarded(NamedTuple):
    """``fits`` is torch's own test that tensors have the same types, devices, shapes and strides as those before.

    It also fails under a dispatch mode, a function transform or a tracer, since no launch is prepared under one.
    """

    fits: Callable[..., bool]
    run: Launch


class Repeats:
    """``prepare(*kind, inputs)`` gives the launch for tensors like these, or raises `NotTaken`.

    ``recent`` has the last few that were used, under the ``kind`` followed by the inputs' names.
    """

    def __init__(self, prepare: Callable[..., Launch]) -> None:
        self._prepare = prepare
        self.recent: dict[tuple[Any, ...], tuple[_Guarded, ...]] = {}
        self._launches: dict[tuple[Any, ...], Launch | None] = {}

    def clear(self) -> None:
        self._launches.clear()
        self.recent.clear()

    def run(self, kind: tuple[Any, ...], inputs: dict[str, Tensor]) -> Results:
        """None if no launch takes these tensors, a gradient is needed, or the kernel gave up on their values."""
        names, tensors = (*kind, *inputs), [*inputs.values()]
        for fits, go in self.recent.get(names, ()):
            if fits(*tensors):
                return go(tensors)
        if not eligibility.are_plain(tensors, tensors[0].dtype) or any(x.is_neg() for x in tensors):
            return None
        key = names, tensors[0].dtype, *((x.shape, x.stride()) for x in tensors)
        if key not in self._launches:
            if eligibility.need_gradient(tensors):
                return None
            if len(self._launches) >= _MOST_LAUNCHES:
                self.clear()
            try:
                self._launches[key] = self._prepare(*kind, inputs)
            except NotTaken:
                self._launches[key] = None
        if (launch := self._launches.get(key)) is None:
            return None
        fits = guards.TensorGuards(*tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None).check
        guarded = _Guarded(fits, _unless_trained(launch) if any(x.requires_grad for x in tensors) else launch)
        self.recent[names] = guarded, *self.recent.get(names, ())[: _MOST_RECENT - 1]
        return guarded.run(tensors)


def _unless_trained(launch: Launch) -> Launch:
    return lambda tensors: None if torch.is_grad_enabled() else launch(tensors)
