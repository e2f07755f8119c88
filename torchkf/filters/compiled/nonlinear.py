"""Filters on kernels that hold the formulas of the model's functions, outlier rule and memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchkf.filters.compiled.derivatives import Outputs, PassRequest
from torchkf.filters.compiled.eligibility import Declined, check_plain
from torchkf.filters.compiled.formulas import run_in_torch
from torchkf.filters.compiled.job import Arrays, Job
from torchkf.filters.compiled.layout import BatchLayout, layout_for
from torchkf.filters.compiled.subjects import TracedModel
from torchkf.kernels.kalman.nonlinear import (
    NonlinearAdjoint,
    NonlinearFilter,
    NonlinearSmoother,
    NonlinearSmootherAdjoint,
)
from torchkf.kernels.kalman.nonlinear_steps import Model
from torchkf.kernels.kalman.system import is_between_steps, is_vector
from torchkf.kernels.tracing.expressions import Program
from torchkf.models.update import Update

MOST_OPERATIONS = 12_000
"""Of the formulas in one step, counting each point or direction. The first compile then stays within seconds."""


class NonlinearJob(Job):
    def __init__(self, layout: BatchLayout, inputs: Mapping[str, Tensor], model: Model) -> None:
        super().__init__(layout, inputs, gaps=True, unrolled=True)
        self._model = model

    def _forward(self, mode: str, outputs: Arrays) -> None:
        """Unless they are wanted, the smoother overwrites the filtered moments."""
        if mode == "smooth" and "filtered_mean" not in outputs:
            outputs = outputs | {"filtered_mean": outputs["smoothed_mean"], "filtered_cov": outputs["smoothed_cov"]}
        self._run(NonlinearFilter(self._model), outputs, watch=mode != "likelihood")
        if mode == "smooth":
            self._run(NonlinearSmoother(self._model), outputs)

    def _backward(self, arrays: Arrays, wanted: Collection[str]) -> Arrays | None:
        direct = {}
        if "d_smoothed_mean" in arrays or "d_smoothed_cov" in arrays:
            between = tuple(filter(is_between_steps, wanted))
            direct, arrays = self._blank_gradients(between), arrays | self._moments("d_filtered")
            self._run(NonlinearSmootherAdjoint(self._model, between), arrays | direct)
        outputs = self._blank_gradients(wanted)
        self._run(NonlinearAdjoint(self._model, tuple(wanted)), arrays | outputs)
        self._layout.add(outputs, direct)
        # The first step differentiates a prediction that it does not use, where the function may be undefined.
        return None if self._layout.has_nan(*outputs.values()) else outputs


class _FormulasInTorch(nn.Module):
    """The formulas as parts of a model for the plain filters, so that their gradients reach the same inputs.

    The memory is one tensor, "all".
    """

    def __init__(self, model: Model, inputs: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._formulas, self._model, self._inputs = dict(model.formulas), model, inputs
        self.memories: list[Tensor] = []

    def _results(self, name: str, step: int, memory: Mapping[str, Tensor], **given: Tensor) -> Tensor:
        formula = self._formulas.get(f"opening_{name}" if step == 0 else name, self._formulas[name])
        now = {
            key: x.squeeze(0) if key.endswith("_weights") else x.select(-2, min(step, x.shape[-2] - 1))
            for key, x in self._inputs.items()
        }
        return run_in_torch(formula, now | given | ({"memory": memory["all"]} if memory else {}), given["x"])

    def parts(self) -> dict[str, Any]:
        n, m = self._model.states, self._model.observations
        makers = {"transition": (self._map, n), "observation": (self._map, m)}
        makers |= {"process_noise": (self._noise, n), "observation_noise": (self._noise, m)}
        return {name: make(name, size) for name, (make, size) in makers.items() if name in self._formulas}

    def _map(self, name: str, size: int) -> Callable[..., Tensor]:
        def value(x: Tensor, step: int, memory: Mapping[str, Tensor]) -> Tensor:
            return self._results(name, step, memory, x=x).narrow(-1, 0, size)

        def jacobian(x: Tensor, step: int, memory: Mapping[str, Tensor]) -> Tensor:
            return self._results(name, step, memory, x=x)[..., size:].unflatten(-1, (size, -1))

        if len(self._formulas[name].results) > size:
            value.jacobian = jacobian  # type: ignore[attr-defined]
        return value

    def _noise(self, name: str, size: int) -> Callable[..., Tensor]:
        def cov(x: Tensor, step: int, memory: Mapping[str, Tensor], innovation: Tensor | None = None) -> Tensor:
            given = {"x": x} if innovation is None else {"x": x, "innovation": innovation}
            return self._results(name, step, memory, **given).unflatten(-1, (size, size))

        return cov

    def remember(self, memory: Mapping[str, Tensor], update: Update, step: int) -> dict[str, Tensor]:
        given = {"x": update.prior.mean, "prior_cov": update.prior.cov.flatten(-2), "mean": update.belief.mean}
        given |= {name: getattr(update, name).unsqueeze(-1) for name in ("log_likelihood", "nis", "count")}
        given |= {name: x for name in ("innovation", "weights") if (x := getattr(update, name)) is not None}
        self.memories.append(self._results("remember", step, memory, cov=update.belief.cov.flatten(-2), **given))
        return {"all": self.memories[-1]}


def run_nonlinear(
    traced: TracedModel,
    inputs: dict[str, Tensor],
    *,
    iterations: int,
    angles: tuple[tuple[int, ...], ...],
    mode: str,
    twin: Callable[[dict[str, Any], nn.Module | None], Outputs],
) -> Outputs:
    """As `run_linear`, but each mean is followed by the model's memory.

    ``inputs`` has "y" and the prior, by the kernels' names, with shapes already checked. With "sigma_constants" (1, 2)
    the filter is the unscented one. ``twin`` takes those and the model's parts by name, and what keeps its memory.
    """
    n, m, memory = inputs["prior_mean"].shape[-1], inputs["y"].shape[-1], sum(map(math.prod, traced.memory.values()))
    inputs = traced.tensors | inputs
    check_plain(inputs, inputs["y"])
    if memory:
        inputs["prior_mean"] = nn.functional.pad(inputs["prior_mean"], (0, memory))
    model = model_of(
        {name: each.program for name, each in traced.formulas.items()}, inputs, m, iterations, memory, angles
    )
    layout = layout_for(inputs["y"], n, traced.batch, traced.batch)
    if model.layers and not layout.on_host:
        raise Declined("a network's layers suit a GPU's own matrix products better than one thread")

    def named_twin(named: dict[str, Tensor]) -> Outputs:
        own = {name: x for name, x in named.items() if name.endswith(("constants", "_inputs", "_weights"))}
        keeper, others = _FormulasInTorch(model, own), {name: x for name, x in named.items() if name not in own}
        others["prior_mean"] = others["prior_mean"].narrow(-1, 0, n)
        means, covs, total = twin(others | keeper.parts(), keeper if memory else None)
        if memory and means is not None:
            kept = torch.stack([each.expand(*means.shape[:-2], -1) for each in keeper.memories], -2)
            means = torch.cat([means, kept], -1)
        return means, covs, total

    return PassRequest(NonlinearJob(layout, inputs, model), tuple(inputs), mode, named_twin).run(inputs)


def model_of(
    formulas: Mapping[str, Program],
    inputs: Mapping[str, Tensor],
    observations: int,
    iterations: int,
    memory: int,
    angles: tuple[tuple[int, ...], ...],
) -> Model:
    """Raises `Declined` if it would take too long to compile."""
    shapes = [(name, 1 if is_vector(name) else x.shape[-2], x.shape[-1]) for name, x in inputs.items()]
    layers = tuple(shape for shape in shapes if shape[0].endswith("_weights"))
    read = tuple(shape for shape in shapes if not shape[0].startswith("prior") and shape not in layers)
    sizes = inputs["prior_cov"].shape[-1], observations
    model = Model(
        tuple(formulas.items()), "sigma_constants" in inputs, iterations, *sizes, read, layers, memory, *angles
    )
    operations = sum(_operations(name, program, model) for name, program in formulas.items())
    if operations > MOST_OPERATIONS:
        raise Declined(f"a step has {operations} operations, and a kernel at most {MOST_OPERATIONS}")
    return model


def _operations(name: str, formula: Program, model: Model) -> int:
    name, count = name.removeprefix("opening_"), len(formula.lines)
    if name not in ("transition", "observation"):
        return count
    size, passes = (model.states, 1) if name == "transition" else (model.observations, model.iterations)
    return (
        count * passes * (2 * model.states + 1 if model.unscented else size + 1 if len(formula.results) == size else 1)
    )
