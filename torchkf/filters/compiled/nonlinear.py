"""The extended and unscented filters on kernels that hold the formulas of the model's functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkf.filters.compiled.derivatives import Outputs, Request
from torchkf.filters.compiled.formulas import Function, agrees, run_in_torch, trace
from torchkf.filters.compiled.job import Arrays, Job
from torchkf.filters.compiled.layout import Layout
from torchkf.kernels.kalman.nonlinear import NonlinearAdjoint, NonlinearFilter, NonlinearSmoother
from torchkf.kernels.kalman.nonlinear_steps import Model
from torchkf.kernels.kalman.system import is_vector
from torchkf.kernels.tracing.expressions import Program
from torchkf.kernels.tracing.recorder import Recorder
from torchkf.linalg.basics import joint_shape

MOST_OPERATIONS = 6000
"""Of the functions in one step, counting each point or direction. The first compile then stays within seconds."""


class NonlinearJob(Job):
    def __init__(self, batch: Sequence[int], inputs: Mapping[str, Tensor], model: Model) -> None:
        super().__init__(Layout(batch, batch), inputs, gaps=True, unrolled=True)
        self._model = model

    def _forward(self, mode: str, outputs: Arrays) -> None:
        self._run_in_turn(NonlinearFilter(self._model), NonlinearSmoother(self._model), mode, outputs)

    def _backward(self, arrays: Arrays, wanted: Collection[str]) -> Arrays | None:
        if "d_smoothed_mean" in arrays or "d_smoothed_cov" in arrays:
            return None
        outputs = self._blank_gradients(wanted)
        self._run(NonlinearAdjoint(self._model, tuple(wanted)), arrays | outputs)
        # The first step differentiates a prediction that it does not use, where the function may be undefined.
        return None if any(np.isnan(output.min()) for output in outputs.values()) else outputs


class _FormulaInTorch:
    """A formula as a function for the plain filters, so that their gradients reach the same inputs."""

    def __init__(self, formula: Program, size: int, inputs: Mapping[str, Tensor]) -> None:
        self._formula, self._size, self._inputs = formula, size, inputs
        if len(formula.results) > size:
            self.jacobian = self._jacobian

    def _results(self, x: Tensor, step: int) -> Tensor:
        now = {name: value[..., min(step, value.shape[-2] - 1), :] for name, value in self._inputs.items()}
        return run_in_torch(self._formula, x, now)

    def __call__(self, x: Tensor, step: int) -> Tensor:
        return self._results(x, step)[..., : self._size]

    def _jacobian(self, x: Tensor, step: int) -> Tensor:
        return self._results(x, step)[..., self._size :].unflatten(-1, (self._size, -1))


def run_nonlinear(
    functions: Sequence[Function],
    inputs: dict[str, Tensor],
    *,
    iterations: int,
    mode: str,
    twin: Callable[[dict[str, Any]], Outputs],
) -> Outputs | None:
    """As `run_linear`, or None if a function cannot be followed.

    ``inputs`` has the model's tensors, "y" and the prior, by the kernels' names, with shapes already checked. With
    "sigma_constants" (1, 2) the filter is the unscented one. ``twin`` takes those, and the functions by their names.
    """
    for function in functions:
        inputs = inputs | function.packed_inputs()
    batch = joint_shape(*(x.shape[: -2 if is_vector(name) else -3] for name, x in inputs.items()))
    unscented, n = "sigma_constants" in inputs, inputs["prior_mean"].shape[-1]
    traced = _trace_all(functions, inputs["prior_mean"][..., 0, :].detach().expand(*batch, n), unscented, iterations)
    if traced is None:
        return None
    formulas, constants = traced
    inputs = inputs | {"constants": constants.unsqueeze(0)}
    shapes = [(name, 1 if is_vector(name) else x.shape[-2], x.shape[-1]) for name, x in inputs.items()]
    read = tuple(shape for shape in shapes if not shape[0].startswith("prior"))
    m = inputs["y"].shape[-1]
    model = Model(formulas.get("transition"), formulas.get("observation"), unscented, iterations, n, m, read)

    def named_twin(named: dict[str, Tensor]) -> Outputs:
        own = {name: x for name, x in named.items() if name.endswith(("constants", "_inputs"))}
        parts = {f.name: _FormulaInTorch(formulas[f.name], f.size, own) for f in functions}
        return twin({name: x for name, x in named.items() if name not in own} | parts)

    job = NonlinearJob(batch, inputs, model)
    return Request(job, tuple(inputs), mode, named_twin).run(inputs)


def _trace_all(
    functions: Sequence[Function], mean: Tensor, unscented: bool, iterations: int
) -> tuple[dict[str, Program], Tensor] | None:
    n, formulas = mean.shape[-1], {}
    recorder = Recorder(mean.dtype, MOST_OPERATIONS)
    # A different state for each sequence, near the mean, in the shape that the plain filter would pass.
    wobble = 1e-2 * torch.arange(1, mean.numel() + 1, dtype=mean.dtype, device="cpu").sin().view(mean.shape)
    probe = (mean * (1 + wobble) + wobble.square())[(None,) * unscented]
    try:
        for function in functions:
            # Autograd must be on: it splits composite operators into the ones that the recorder knows.
            with torch.inference_mode(False), torch.enable_grad():
                shape = (*[1] * (probe.ndim - 1), n)
                formulas[function.name] = trace(function, recorder, shape, with_jacobian=not unscented)
        constants = recorder.constants()
        with torch.no_grad():
            faithful = all(agrees(function, formulas[function.name], constants, probe) for function in functions)
    except Exception:  # whatever stopped the recording, the plain filter will run the function or report its fault
        return None
    operations = math.prod([sum(len(formula.lines) for formula in formulas.values()), 2 * n + 1, iterations])
    return (formulas, constants) if faithful and operations <= MOST_OPERATIONS else None
