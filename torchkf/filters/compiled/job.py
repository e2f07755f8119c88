"""One call's tensors in the kernels' layout, and the kernels run on them."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from torch import Tensor

from torchkf.filters.compiled.layout import Layout, allocate
from torchkf.kernels.codegen.kernel import Recursion
from torchkf.kernels.kalman.adjoint import filter_adjoint
from torchkf.kernels.kalman.factored import factored_filter
from torchkf.kernels.kalman.forward import joseph_filter, standard_filter
from torchkf.kernels.kalman.plan import make_plan
from torchkf.kernels.kalman.smoother import smoother
from torchkf.kernels.kalman.smoother_adjoint import smoother_adjoint

Arrays = dict[str, Tensor]

_FILTERS = {"standard": standard_filter, "joseph": joseph_filter, "sqrt": factored_filter, "ud": factored_filter}


def _is_vector(name: str) -> bool:
    return name.removeprefix("d_") == "y" or name.endswith(("_offset", "_mean", "_residual", "log_likelihood"))


def _is_result(name: str, mode: str) -> bool:
    return mode != "smooth" or not name.startswith("filtered")


class LinearJob:
    """Takes and returns tensors by the kernels' names for them. Each has a time axis, if only of length 1."""

    def __init__(self, layout: Layout, inputs: Mapping[str, Tensor], *, gaps: bool) -> None:
        self._layout, self._gaps, self._dtype = layout, gaps, inputs["y"].dtype
        self._shapes = {name: tensor.shape for name, tensor in inputs.items()}
        self._inputs = self._arrange(inputs)
        steps, m = inputs["y"].shape[-2:]
        self._plan = make_plan(self._dtype, layout.groups, layout.members, steps, inputs["prior_mean"].shape[-1], m)

    def forward(self, form: str, mode: str, *, for_gradient: bool) -> Arrays:
        """The log-likelihood, and the moments that the mode or a later backward pass needs."""
        plan, notes = self._plan, {}
        outputs = self._moments("filtered") if for_gradient or mode != "likelihood" else {}
        outputs["log_likelihood"] = allocate(self._dtype, plan.groups, plan.members, 1, 1)
        if mode == "smooth":
            shape = plan.groups, plan.steps, plan.observations, plan.states
            notes = {name: allocate(self._dtype, *shape) for name in ("gain", "weighted_map")}
            # Time goes first, so that each step reads and writes one run of memory.
            by_step = allocate(self._dtype, plan.groups, plan.steps, plan.members, plan.observations)
            notes["weighted_residual"] = by_step.transpose(1, 2)
        self._run(_FILTERS[form], outputs | notes)
        if mode == "smooth":
            outputs |= self._moments("smoothed") if for_gradient else self._reusing(outputs)
            self._run(smoother, outputs | notes)
        return self._restore({name: x for name, x in outputs.items() if for_gradient or _is_result(name, mode)})

    def _reusing(self, filtered: Arrays) -> Arrays:
        cov = filtered["filtered_cov"]
        if self._plan.tasks_per_group > 1:  # the group's other tasks still read the filtered covariances
            cov = allocate(self._dtype, *cov.shape)
        return {"smoothed_mean": filtered["filtered_mean"], "smoothed_cov": cov}

    def gradients(self, known: Arrays, wanted: Collection[str]) -> Arrays:
        """The gradients of the ``wanted`` inputs, from the moments and the "d_" arrays of the outputs."""
        arrays, totals = self._arrange(known), {}
        if "d_smoothed_mean" in arrays or "d_smoothed_cov" in arrays:
            totals = self._blank_gradients([name for name in wanted if name.startswith(("transition", "process"))])
            onward = self._moments("d_filtered", self._plan.tasks_per_group)
            self._run(smoother_adjoint, arrays | totals | onward)
            arrays |= onward | {"d_filtered_cov": self._sum_tasks(onward["d_filtered_cov"])}
        outputs = self._blank_gradients(wanted)
        self._run(filter_adjoint, arrays | outputs)
        for name, total in totals.items():
            outputs[name] += total
        summed = self._restore({name: x if _is_vector(name) else self._sum_tasks(x) for name, x in outputs.items()})
        return {name: summed[f"d_{name}"].sum_to_size(self._shapes[name]) for name in wanted}

    def _run(self, recursion: Recursion, arrays: Arrays) -> None:
        self._plan.run(recursion, self._inputs | arrays, gaps=self._gaps)

    def _arrange(self, tensors: Mapping[str, Tensor]) -> Arrays:
        layout = self._layout
        return {name: layout.vectors(x) if _is_vector(name) else layout.matrices(x) for name, x in tensors.items()}

    def _restore(self, arrays: Arrays) -> Arrays:
        vectors, matrices = self._layout.restore_vectors, self._layout.restore_matrices
        return {name: vectors(x) if _is_vector(name) else matrices(x) for name, x in arrays.items()}

    def _moments(self, name: str, copies: int = 1) -> Arrays:
        plan, n = self._plan, self._plan.states
        return {
            f"{name}_mean": allocate(self._dtype, plan.groups, plan.members, plan.steps, n),
            f"{name}_cov": allocate(self._dtype, plan.groups * copies, plan.steps, n, n),
        }

    def _blank_gradients(self, names: Collection[str]) -> Arrays:
        plan, blanks = self._plan, {}
        for name in names:
            vector, shape = _is_vector(name), self._inputs[name].shape
            leading = (plan.groups, plan.members) if vector else (plan.groups * plan.tasks_per_group,)
            blanks[f"d_{name}"] = blank = allocate(self._dtype, *leading, *shape[len(leading) :])
            # A transition from the last step is never used, so no kernel writes its gradient.
            blank.select(len(leading), -1).zero_()
        return blanks

    def _sum_tasks(self, array: Tensor) -> Tensor:
        return array if self._plan.tasks_per_group == 1 else array.unflatten(0, (self._plan.groups, -1)).sum(1)
