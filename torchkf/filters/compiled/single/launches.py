"""A single step's kernel, prepared for one kind of call."""

from __future__ import annotations

import math
from itertools import starmap
from typing import Any

from torch import Tensor

from torchkf.filters.compiled.repeats import NotTaken, Repeats, Results, guards
from torchkf.filters.compiled.single.operands import LARGEST
from torchkf.linalg.basics import joint_shape

_ALWAYS_UNROLLED = 6
"""States. For so few, the kernel for all sizes would take a tenth of the call."""
_empty, _address = guards._empty_strided_cpu, Tensor.data_ptr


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
            if not layout.is_in_place(arrays[name], x):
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

    def run(self, tensors: list[Tensor]) -> Results:
        """The next mean and covariance, then any scores."""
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


launches = Repeats(lambda *arguments: _Launch(*arguments).run)
