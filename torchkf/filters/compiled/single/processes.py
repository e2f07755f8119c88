"""A continuous-time process's matrices for one step: kept for lengths that come again, and else from its formula."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchkf.filters.compiled.eligibility import LARGEST_WITH_FORMULAS, Declined, need_gradient
from torchkf.filters.compiled.formulas import Sources, Subject, formula_of
from torchkf.kernels.codegen.buffers import FormulaRun, prepared
from torchkf.kernels.codegen.kernel import address
from torchkf.kernels.tracing import Untraceable
from torchkf.kernels.tracing.reach import Reach
from torchkf.models.processes import Process

Matrices = tuple[Tensor, Tensor]

_MOST = 64
_kept: dict[int, _Discretiser] = {}


class _Discretiser:
    """For as long as the process is as its ``reach`` saw it."""

    def __init__(self, process: Process) -> None:
        self.process, self.reach = process, Reach(process)
        self._found: dict[tuple[float, int, torch.dtype], Matrices] = {}
        self._formulas: dict[int, Callable[[float], Matrices] | None] = {}

    def matrices(self, dt: float, like: Tensor) -> Matrices:
        key = dt, (n := like.shape[-1]), like.dtype
        if (found := self._found.get(key)) is not None:
            return found
        if n not in self._formulas:
            self._formulas[n] = _by_formula(self.process, n)
        if (formula := self._formulas[n]) is None:
            F, Q = self.process.for_states(like.real.new_full((), dt), n)
        else:
            F, Q = formula(dt)
            F, Q = (F.float(), Q.float()) if like.dtype == torch.float32 else (F, Q)
        if len(self._found) >= _MOST:
            self._found.clear()
        self._found[key] = F, Q
        return F, Q


def discretised(process: Process, dt: float, like: Tensor) -> Matrices | None:
    """F and Q for a state ``like`` this; None if the process is being trained, or is the user's and may have state."""
    known = _kept.get(id(process))
    if known is None or not known.reach.is_unchanged():
        if not all(type(module).__module__.startswith(("torchkf.", "torch.")) for module in process.modules()):
            return None
        if len(_kept) >= _MOST:
            _kept.clear()
        try:
            known = _kept[id(process)] = _Discretiser(process)
        except Untraceable:
            return None
    return None if need_gradient(known.reach.tensors) else known.matrices(dt, like)


def _by_formula(process: Process, n: int) -> Callable[[float], Matrices] | None:
    """From a step's length to its matrices, in double precision; None if no small formula gives them."""

    def call(source: Sources) -> dict[str, tuple[Tensor, int]]:
        F, Q = process.for_states(source("dt", ()), n)
        return {"F": (F, 2), "Q": (Q, 2)}

    if n > LARGEST_WITH_FORMULAS:
        return None
    try:
        formula = formula_of(
            Subject("process", process, call, (), n), torch.empty(0, dtype=torch.float64, device="cpu")
        )
    except Declined:
        return None
    constants = {name: x.detach() for name, x in formula.tensors.items()}
    if set(formula.shapes.values()) != {(n, n)} or any(name.endswith("_weights") for name in constants):
        return None
    sizes = (("dt", 1), *((name, x.numel()) for name, x in constants.items()))
    launch, _ = prepared(FormulaRun(formula.program, sizes), (), ("dt", *constants, "results"))

    def matrices(dt: float) -> Matrices:
        length, results = np.array([dt]), np.empty((2, n, n))
        launch([address(length), *map(Tensor.data_ptr, constants.values()), address(results)])
        return torch.from_numpy(results[0]), torch.from_numpy(results[1])

    return matrices
