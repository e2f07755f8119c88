"""One call's tensors in the kernels' layout, and the kernels run on them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from torchkf.filters.compiled.eligibility import Declined, need_gradient
from torchkf.filters.compiled.layout import BatchLayout
from torchkf.kernels.codegen.kernel import Recursion, address, allocate
from torchkf.kernels.cuda import GpuError
from torchkf.kernels.kalman.adjoint import filter_adjoint
from torchkf.kernels.kalman.factored import factored_filter
from torchkf.kernels.kalman.forward import LinearFilter
from torchkf.kernels.kalman.smoother_adjoint import smoother_adjoint
from torchkf.kernels.kalman.smoother_factored import factored_smoother
from torchkf.kernels.kalman.system import is_between_steps, is_vector

Arrays = dict[str, Any]  # as the layout holds them
Tensors = dict[str, Tensor]


def launch(plan: Any, recursion: Recursion, arrays: Arrays, **sizes: int) -> None:
    try:
        plan.run(recursion, arrays, **sizes)
    except GpuError as error:
        if not torch.cuda.is_current_stream_capturing():
            from torchkf.filters.compiled.trial import distrust

            distrust(plan.device, str(error))
        raise Declined(str(error)) from error


class Job(ABC):
    """Takes and returns tensors by the kernels' names for them. Each has a time axis, if only of length 1."""

    def __init__(
        self, layout: BatchLayout, inputs: Mapping[str, Tensor], *, gaps: bool, unrolled: bool = False
    ) -> None:
        self._layout, self._gaps = layout, gaps
        if need_gradient(inputs.values()):  # the job outlives the call, and a tensor's data can be replaced
            inputs = {name: tensor.detach() for name, tensor in inputs.items()}
        self._given, self._inputs = inputs, self._arrange(inputs)
        (steps, m), n = inputs["y"].shape[-2:], inputs["prior_cov"].shape[-1]
        self._plan = layout.plan(self._inputs["y"], steps, n, m, unrolled=unrolled)

    def forward(self, mode: str, *, for_gradient: bool) -> Tensors:
        """The log-likelihood (...), and the moments that the mode or a later backward pass needs."""
        outputs = self._blank_outputs(mode, for_gradient=for_gradient)
        self._forward(mode, outputs)
        totals = self._layout.restore_totals(outputs.pop("log_likelihood"))
        return self._restore(outputs) | {"log_likelihood": totals}

    def gradients(self, known: Tensors, wanted: Collection[str]) -> Tensors | None:
        """Those of the ``wanted`` inputs, from the moments and the outputs' "d_" arrays; None if no kernel can tell."""
        outputs = self._backward(self._arrange(known), wanted)
        if outputs is None:
            return None
        summed = self._restore({name: x if is_vector(name) else self._sum_tasks(x) for name, x in outputs.items()})
        return self._layout.summed({name: (summed[f"d_{name}"], self._given[name].shape) for name in wanted})

    @abstractmethod
    def _forward(self, mode: str, outputs: Arrays) -> None:
        """Fill the outputs."""

    @abstractmethod
    def _backward(self, arrays: Arrays, wanted: Collection[str]) -> Arrays | None: ...

    def _run(self, recursion: Recursion, arrays: Arrays, *, watch: bool = False, **sizes: int) -> None:
        launch(self._plan, recursion, self._inputs | arrays, gaps=self._gaps, watch=watch, **sizes)

    def _arrange(self, tensors: Mapping[str, Tensor]) -> Arrays:
        return {name: self._layout.borrow(name, tensor) for name, tensor in tensors.items()}

    def _restore(self, arrays: Arrays) -> Tensors:
        return {name: self._layout.restore(name, array) for name, array in arrays.items()}

    def _allocate(self, *shape: int) -> Any:
        return self._layout.allocate(self._inputs["y"], *shape)

    def _moments(self, name: str, copies: int = 1) -> Arrays:
        plan, n, length = self._plan, self._plan.states, self._inputs["prior_mean"].shape[-1]
        return {
            f"{name}_mean": self._allocate(plan.groups, plan.members, plan.steps, length),
            f"{name}_cov": self._allocate(plan.groups * copies, plan.steps, n, n),
        }

    def _blank_outputs(self, mode: str, *, for_gradient: bool) -> Arrays:
        outputs = {"log_likelihood": self._allocate(self._plan.groups, self._plan.members, 1, 1)}
        if for_gradient or mode == "filter":
            outputs |= self._moments("filtered")
        if mode == "smooth":
            outputs |= self._moments("smoothed")
        return outputs

    def _blank_gradients(self, names: Collection[str]) -> Arrays:
        plan, blanks = self._plan, {}
        for name in names:
            leading = (plan.groups, plan.members) if is_vector(name) else (plan.groups * plan.tasks_per_group,)
            blanks[f"d_{name}"] = blank = self._allocate(*leading, *self._inputs[name].shape[len(leading) :])
            # A transition from the last step is never used, so no kernel writes its gradient.
            if is_between_steps(name) and blank.shape[len(leading)] == plan.steps:
                blank.swapaxes(0, len(leading))[-1] = 0
        return blanks

    def _sum_tasks(self, array: Any) -> Any:
        return (
            array if self._plan.tasks_per_group == 1 else array.reshape(self._plan.groups, -1, *array.shape[1:]).sum(1)
        )


class LinearJob(Job):
    def __init__(self, layout: BatchLayout, inputs: Mapping[str, Tensor], form: str, *, gaps: bool) -> None:
        super().__init__(layout, inputs, gaps=gaps)
        self._form = form

    def prepared(self, mode: str) -> Callable[[list[Tensor]], list[Tensor]] | None:
        """`forward` on a CPU, for later inputs that differ only in their values.

        It gives the log-likelihood, then any means and covariances. It holds none of this job's tensors.
        None if the kernel cannot take the inputs or fill the results as they lie.
        """
        layout, dtype = self._layout, self._inputs["y"].dtype
        if not layout.in_order or not all(layout.is_in_place(self._inputs[name], x) for name, x in self._given.items()):
            return None
        outputs = self._blank_outputs(mode, for_gradient=False)
        shapes = [layout.batch, *(layout.restore(name, array).shape for name, array in [*outputs.items()][1:])]
        recursion, threads = self._recursion(mode), self._plan.threads
        call = self._plan.prepared(recursion, self._inputs | outputs, gaps=self._gaps, watch=mode != "likelihood")

        def repeat(tensors: list[Tensor]) -> list[Tensor]:
            arrays = [allocate(dtype, *shape) for shape in shapes]
            call.in_threads([*map(Tensor.data_ptr, tensors), *map(address, arrays)], threads, (tensors, arrays))
            return [*map(torch.from_numpy, arrays)]

        return repeat

    def _recursion(self, mode: str) -> Recursion:
        if self._form in ("standard", "joseph"):
            return LinearFilter(self._form == "joseph", mode == "smooth")
        return factored_smoother if mode == "smooth" else factored_filter

    def _forward(self, mode: str, outputs: Arrays) -> None:
        self._run(self._recursion(mode), outputs, watch=mode != "likelihood")

    def _backward(self, arrays: Arrays, wanted: Collection[str]) -> Arrays | None:
        direct = {}
        if "d_smoothed_mean" in arrays or "d_smoothed_cov" in arrays:
            direct = self._blank_gradients(list(filter(is_between_steps, wanted)))
            onward = self._moments("d_filtered", self._plan.tasks_per_group)
            self._run(smoother_adjoint, arrays | direct | onward)
            # A singular step leaves NaN, which stays to the end.
            if self._layout.has_nan(onward["d_filtered_cov"][:, -1]):
                return None
            arrays = arrays | onward | {"d_filtered_cov": self._sum_tasks(onward["d_filtered_cov"])}
        outputs = self._blank_gradients(wanted)
        self._run(filter_adjoint, arrays | outputs)
        self._layout.add(outputs, direct)
        return outputs
