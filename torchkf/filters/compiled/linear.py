"""The linear filter, smoother and likelihood on the compiled kernels."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import torch
from torch import Size, Tensor

from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.derivatives import Outputs, PassRequest
from torchkf.filters.compiled.operands import gap_batch
from torchkf.filters.compiled.repeats import Launch, NotTaken, Repeats
from torchkf.linalg.basics import joint_shape
from torchkf.models.linear_system import LinearSystem

if TYPE_CHECKING:
    from torchkf.filters.compiled.layout import BatchLayout

LinearTwin = Callable[[LinearSystem, Tensor, Tensor, Tensor], Outputs]

PARTS = {"transition": 2, "observation": 2, "process_noise": 2, "observation_noise": 2}
"""Each part's own axes."""
PARTS |= {"transition_offset": 1, "observation_offset": 1}
_AXES = PARTS | {"prior_mean": 1, "prior_cov": 2, "y": 1}
_MISFIT = "the shapes of the model's parts do not fit together"


def run_linear(
    system: LinearSystem,
    y: Tensor,
    mean: Tensor,
    cov: Tensor,
    *,
    form: str,
    mode: Literal["filter", "smooth", "likelihood"],
    twin: LinearTwin,
) -> Outputs:
    """Return the means (..., T, n), covariances (..., T, n, n) and log-likelihood (...), or raise `Declined`.

    ``y`` is (..., T, m), with NaN for a missing entry; ``mean`` and ``cov`` are the state at its first step. The
    covariances have batch dimensions of 1 where they are shared. For the "sqrt" and "ud" forms every covariance,
    given or returned, is a square factor. With ``mode="likelihood"`` both moments are None. A sequence has a
    log-likelihood of NaN if an innovation covariance is not positive definite, or a returned variance is negative.
    The noises' matrices count by their symmetric parts. ``twin`` computes the same in plain torch.
    The caller sees to it that `eligibility.torch_is_watching` is false.
    """
    inputs = named_inputs(system, y, mean, cov)
    if form not in ("standard", "joseph") and (
        form not in ("sqrt", "ud") or eligibility.need_gradient(inputs.values())
    ):
        raise eligibility.Declined(f"no kernel gives this in the {form} form")
    return run_named(inputs, tuple(inputs), form=form, mode=mode, twin=twin)


def run_named(inputs: dict[str, Tensor], timed: tuple[str, ...], *, form: str, mode: str, twin: LinearTwin) -> Outputs:
    """`run_linear`, for plain tensors by the kernels' names, of which those in ``timed`` have their time axis.

    On a CPU and without a gradient, the launch is prepared once for each kind of call.
    """
    y = inputs["y"]
    if y.is_cpu and not eligibility.is_on_gpu(y) and not eligibility.need_gradient(inputs.values()):
        results = launches.run((form, mode, timed, gap_batch(y), torch.get_num_threads()), inputs)
        if results is not None:
            return (None, None, results[0]) if mode == "likelihood" else (results[1], results[2], results[0])
    inputs = _with_time_axes(inputs, timed)
    layout, gaps = laid_out(inputs)

    from torchkf.filters.compiled.job import LinearJob  # brings in LLVM

    def named_twin(named: dict[str, Tensor]) -> Outputs:
        parts = LinearSystem._make(named.get(name) for name in LinearSystem._fields)
        return twin(parts, named["y"], named["prior_mean"].squeeze(-2), named["prior_cov"].squeeze(-3))

    return PassRequest(LinearJob(layout, inputs, form, gaps=gaps), tuple(inputs), mode, named_twin).run(inputs)


def _with_time_axes(inputs: dict[str, Tensor], timed: tuple[str, ...]) -> dict[str, Tensor]:
    if any(x.ndim < _AXES[name] for name, x in inputs.items()):
        raise eligibility.Declined(_MISFIT)
    return {name: x if name in timed else x.unsqueeze(-1 - _AXES[name]) for name, x in inputs.items()}


def _prepare(
    form: str, mode: str, timed: tuple[str, ...], gaps: object, threads: int, given: dict[str, Tensor]
) -> Launch:
    """The launch gives what `LinearJob.prepared` does. The gaps and the threads only tell launches apart."""
    by_columns = [k for k, tensor in enumerate(given.values()) if tensor.stride()[-1:] != (1,)]

    def by_rows(tensors: list[Tensor]) -> list[Tensor]:
        for k in by_columns:
            tensors[k] = tensors[k].contiguous()
        return tensors

    try:
        inputs = _with_time_axes(dict(zip(given, by_rows([*given.values()]), strict=True)), timed)
        layout, has_gaps = laid_out(inputs)
    except eligibility.Declined:
        raise NotTaken from None

    from torchkf.filters.compiled.job import LinearJob  # brings in LLVM

    repeat = LinearJob(layout, inputs, form, gaps=has_gaps).prepared(mode)
    if repeat is None:
        raise NotTaken
    return lambda tensors: repeat(by_rows(tensors))


launches = Repeats(_prepare)


def named_inputs(system: LinearSystem, y: Tensor, mean: Tensor, cov: Tensor) -> dict[str, Tensor]:
    """The operands by the kernels' names, or `Declined`."""
    inputs = {name: part for name, part in system._asdict().items() if part is not None}
    inputs |= {"y": y, "prior_mean": mean.unsqueeze(-2), "prior_cov": cov.unsqueeze(-3)}
    eligibility.check_plain(inputs, y)
    return inputs


def laid_out(inputs: dict[str, Tensor], copies: tuple[int, ...] = ()) -> tuple[BatchLayout, bool]:
    """The layout for the inputs' batch, after any leading ``copies`` of it, and whether the data may have gaps."""
    shapes, y = _batch_shapes(tuple((name, tensor.shape) for name, tensor in inputs.items())), inputs["y"]
    if shapes is None:
        raise eligibility.Declined(_MISFIT)
    batch, model_batch = shapes
    eligibility.check_length(y.shape[-2], math.prod(batch))

    from torchkf.filters.compiled.layout import layout_for  # brings in LLVM

    gaps = gap_batch(y) if y.is_cpu else batch
    states = inputs["prior_cov"].shape[-1]
    return layout_for(y, states, (*copies, *batch), joint_shape(model_batch, gaps or ())), gaps is not None


@functools.lru_cache(maxsize=64)
def _batch_shapes(shapes: tuple[tuple[str, Size], ...]) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """The batch shape of everything, and of the matrices alone; None if the shapes do not fit together.

    The kernels check no bounds, so this stands even though the filter has checked before.
    """
    inputs = dict(shapes)
    (steps, m), n = inputs["y"][-2:], inputs["prior_mean"][-1]
    between, at = (1, steps - 1, steps), (1, steps)
    expected = {
        "transition": (between, (n, n)),
        "transition_offset": (between, (n,)),
        "process_noise": (between, (n, n)),
        "observation": (at, (m, n)),
        "observation_offset": (at, (m,)),
        "observation_noise": (at, (m, m)),
        "y": (at, (m,)),
        "prior_mean": ((1,), (n,)),
        "prior_cov": ((1,), (n, n)),
    }
    batches: dict[int, list[tuple[int, ...]]] = {1: [], 2: []}
    for name, shape in inputs.items():
        lengths, sizes = expected[name]
        axis = len(shape) - len(sizes) - 1
        if axis < 0 or shape[axis] not in lengths or shape[axis + 1 :] != sizes:
            return None
        batches[len(sizes)].append(shape[:axis])
    try:
        return joint_shape(*batches[1], *batches[2]), joint_shape(*batches[2])
    except ValueError:
        return None
