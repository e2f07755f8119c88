"""The shapes, strides and types of a step's tensors pick a prepared launch, which then needs only their addresses."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.single.operands import LARGEST, NotTaken
from torchkf.linalg.basics import joint_shape

Results = list[Tensor] | None


class _Guarded(NamedTuple):
    """``fits`` is torch's own test that tensors have the same types, devices, shapes and strides as those before."""

    fits: Callable[..., bool]
    run: Callable[[list[Tensor]], Results]


_MOST_LAUNCHES, _MOST_RECENT = 512, 6
_ALWAYS_UNROLLED = 6
"""States. For so few, the kernel for all sizes would take a tenth of the call."""
_guards: Any = torch._C._dynamo.guards  # what torch's compiler uses to call its own kernels; it imports nothing
_empty, _address = _guards._empty_strided_cpu, Tensor.data_ptr
_recent: dict[tuple[Any, ...], tuple[_Guarded, ...]] = {}
_launches: dict[tuple[Any, ...], _Launch | None] = {}


def run(kind: tuple[Any, bool, bool, bool], inputs: dict[str, Tensor]) -> Results:
    """The next mean and covariance, then any scores. See `_Launch` for the ``kind``."""
    names, tensors = (*kind, *inputs), [*inputs.values()]
    for fits, go in _recent.get(names, ()):
        if fits(*tensors):
            return go(tensors)
    if not eligibility.are_plain(tensors, tensors[0].dtype) or any(x.is_neg() for x in tensors):
        return None
    key = names, tensors[0].dtype, *((x.shape, x.stride()) for x in tensors)
    if key not in _launches:
        if eligibility.need_gradient(tensors):
            return None
        if len(_launches) >= _MOST_LAUNCHES:
            _launches.clear()
            _recent.clear()
        try:
            _launches[key] = _Launch(*kind, inputs)
        except NotTaken:
            _launches[key] = None
    prepared = _launches.get(key)
    if prepared is None:
        return None
    guard = _guards.TensorGuards(*tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None)
    launch = _Guarded(guard.check, prepared.unless_trained if any(x.requires_grad for x in tensors) else prepared.run)
    _recent[names] = launch, *_recent.get(names, ())[: _MOST_RECENT - 1]
    return launch.run(tensors)


class _Launch:
    """A kernel, prepared for tensors of these shapes, strides and type.

    ``step`` is "predict", "expect", the form of an update, or a `KindOfStep`. ``check`` is for a noise that the call
    itself brings, and ``apart`` gives each sequence a covariance of its own.
    """

    def __init__(self, step: Any, scored: bool, check: bool, apart: bool, inputs: dict[str, Tensor]) -> None:
        from torchkf.filters.compiled.layout import BatchLayout  # these bring in LLVM
        from torchkf.kernels.kalman import single

        linear, mean = isinstance(step, str), inputs["prior_mean"]
        n = mean.shape[-1]
        m = inputs["observation_noise"].shape[-1] if "observation_noise" in inputs else n
        events = {name: _event(name, x, n, m) for name, x in inputs.items()}
        if max(n, m) > LARGEST or any(x.shape[-len(events[name]) :] != events[name] for name, x in inputs.items()):
            raise NotTaken
        batches = {name: x.shape[: -len(events[name])] for name, x in inputs.items()}
        try:
            batch = joint_shape(*batches.values())
            cov_batch = joint_shape(*(each for name, each in batches.items() if len(events[name]) == 2))
        except ValueError:
            raise NotTaken from None
        sharing = linear and math.prod(cov_batch) == 1
        if apart and not (sharing and math.prod(batch) > 1):
            raise NotTaken
        cov_batch = cov_batch if sharing and not apart else batch
        layout, arrays = BatchLayout(batch, cov_batch), {}
        self._copied: dict[int, tuple[int, ...]] = {}
        for place, (name, x) in enumerate(inputs.items()):
            axes = len(events[name])
            arrays[name] = layout.arrange(name, x.unsqueeze(-1 - axes))
            if arrays[name].ctypes.data != x.data_ptr():  # the kernel cannot stride over it as it lies
                self._copied[place] = shape = (cov_batch if axes == 2 else batch) + events[name]
                arrays[name] = layout.arrange(name, x.expand(shape).contiguous().unsqueeze(-1 - axes))
        size = m if step == "expect" else n
        outputs: dict[str, tuple[int, ...]] = {"next_mean": (size,), "next_cov": (size, size)}
        if scored:
            outputs |= {"log_likelihood": (), "nis": (), "count": (), "innovation": (m,), "expected": (m,)}
            outputs |= {} if linear else {"jacobian": (m, n), "weights": (m,)}
        like, groups, self._outputs = arrays["prior_mean"], layout.groups, []
        for name, event in outputs.items():
            laid = (groups, 1, *event) if len(event) == 2 else (groups, layout.members, 1, math.prod(event))
            arrays[name], shape = layout.allocate(like, *laid), (cov_batch if len(event) == 2 else batch) + event
            self._outputs.append((shape, tuple(math.prod(shape[k + 1 :]) for k in range(len(shape))), mean.dtype))
        known = {"predict": single.prediction, "expect": single.expectation}
        recursion = known.get(step, single.LinearUpdate(step == "joseph")) if linear else step.recursion
        plan = layout.plan(like, 1, n, m, unrolled=not linear or max(n, m) <= (8 if groups >= 8 else _ALWAYS_UNROLLED))
        self._call = plan.prepared(recursion, arrays, gaps=True, check=check).__call__

    def unless_trained(self, tensors: list[Tensor]) -> Results:
        return None if torch.is_grad_enabled() else self.run(tensors)

    def run(self, tensors: list[Tensor]) -> Results:
        if self._copied:
            for place, shape in self._copied.items():
                tensors[place] = tensors[place].expand(shape).contiguous()
        results = [*starmap(_empty, self._outputs)]
        return results if self._call(map(_address, tensors + results)) else None


def _event(name: str, tensor: Tensor, n: int, m: int) -> tuple[int, ...]:
    """The shape of an input after its batch. Those of formulas have the sizes that the formulas were made for."""
    if name.endswith(("_inputs", "constants", "_weights")):
        return tuple(tensor.shape[-1 - name.endswith("_weights") :])
    known = {"prior_mean": (n,), "prior_cov": (n, n), "transition": (n, n), "observation": (m, n)}
    return known.get(name, (m, m) if name.endswith("noise") else (m,))
