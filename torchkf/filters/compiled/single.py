"""Single steps of a linear model on the kernels.

A step's arithmetic takes a microsecond, so all else is done once for each kind of call: the shapes, strides and types
of its tensors pick a prepared launch, which then needs only their addresses. Each function here returns None for
what it does not take, bad input included, and the plain path then has its say.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchkf.filters.compiled import eligibility
from torchkf.linalg.basics import joint_shape, matvec
from torchkf.linalg.covariance import Covariance, Dense, Diagonal, Factor
from torchkf.models.checks import is_untyped
from torchkf.models.gaussian import Gaussian
from torchkf.models.noise import DiagonalNoise, FactorNoise
from torchkf.models.per_step import PerStep
from torchkf.models.processes import Process
from torchkf.models.update import Expectation, Update

LARGEST = 128
_TENSORS, _FORMS = (Tensor, nn.Parameter), (None, "standard", "joseph")
_OF_PREDICTION = "transition", "process_noise", "transition_offset"
_OF_UPDATE = "observation", "observation_noise", "observation_offset"
_SCORES = "log_likelihood", "nis", "count", "innovation", "expected"
_MOST_LAUNCHES, _MOST_RECENT = 512, 6
_guards: Any = torch._C._dynamo.guards  # what torch's compiler uses to call its own kernels; it imports nothing
_recent: dict[tuple[Any, ...], tuple[_Guarded, ...]] = {}
_launches: dict[tuple[Any, ...], _Launch | None] = {}


class _NotTaken(Exception):
    pass


def predict(
    kf: Any, belief: Gaussian, step: int | None, dt: Any, control: Any, extra_noise: Any, parts: Mapping[str, Any]
) -> Gaussian | None:
    model = kf._modules["model"]
    if not _is_usual(kf, model, belief) or (kf.form is None and isinstance(belief.spread, Factor)):
        return None
    mean, cov = belief.mean, belief.spread.matrix
    F, Q, offset = _own_or_given(model, parts, _OF_PREDICTION)
    try:
        if dt is not None:
            F, Q = _discretised(F, Q, dt, mean)
        if type(F) not in _TENSORS or F.ndim < 2:
            F = _matrix(F, step, mean, mean.shape[-1], noise=False)
        if type(Q) not in _TENSORS or Q.ndim < 2:
            Q = _matrix(Q, step, mean, mean.shape[-1], noise=True)
        if offset is not None:
            offset = _tensor(offset, step, 1)
        if control is not None or model.control is not None:
            offset = _pushed(offset, _tensor(model.control, step, 2), _tensor(control, None, 1))
        inputs = {"prior_mean": mean, "prior_cov": cov, "transition": F, "process_noise": Q}
        if offset is not None:
            inputs["transition_offset"] = offset
        if extra_noise is not None:
            inputs["extra_noise"] = _matrix(extra_noise, None, mean, mean.shape[-1], noise=True)
    except _NotTaken:
        return None
    results = _run(("predict", False, bool(parts) or extra_noise is not None, False), inputs)
    return None if results is None else _belief(*results)


def update(kf: Any, belief: Gaussian, y: Any, step: int | None, parts: Mapping[str, Any], scored: bool) -> Any:
    """The new belief, or if ``scored`` the whole `Update`."""
    model = kf._modules["model"]
    if not _is_usual(kf, model, belief) or kf.method.robust is not None:
        return None
    mean, cov = belief.mean, belief.spread.matrix
    H, R, offset = _own_or_given(model, parts, _OF_UPDATE)
    try:
        if type(y) is not Tensor:
            y = _tensor(y, None, 1)
        if type(H) not in _TENSORS or H.ndim < 2:
            H = _matrix(H, step, mean, mean.shape[-1], noise=False)
        if type(R) not in _TENSORS or R.ndim < 2:
            R = _matrix(R, step, mean, H.shape[-2], noise=True)
        inputs = {"prior_mean": mean, "prior_cov": cov, "observation": H, "observation_noise": R, "y": y}
        if offset is not None:
            inputs["observation_offset"] = _tensor(offset, step, 1)
    except _NotTaken:
        return None
    form, check = kf.form or "standard", bool(parts)
    # Sequences that share a covariance may have different gaps, and then part ways.
    results = _run((form, scored, check, False), inputs) or _run((form, scored, check, True), inputs)
    if results is None:
        return None
    after = _belief(results[0], results[1])
    if not scored:
        return after
    expected = Expectation(results[6], H, belief.spread, Dense(R))
    return Update(belief, after, results[2], results[3], results[4], innovation=results[5], expected=expected)


def _is_usual(kf: Any, model: Any, belief: Gaussian) -> bool:
    return (
        not eligibility.torch_is_watching()
        and kf.__dict__.get("compiled")
        and kf.form in _FORMS
        and type(belief) is Gaussian
        and belief.flat is None
        and not belief.memory
        and not is_untyped(belief.mean)
        and belief.manifold is None
        and model.state_manifold is None
        and model.observation_manifold is None
        and model.noise_cross_cov is None
        and model.state_bounds is None
        and (type(belief.spread) is Dense or belief.spread.size <= LARGEST)
    )


def _own_or_given(model: Any, parts: Mapping[str, Any], names: tuple[str, ...]) -> list[Any]:
    """Nones if any other part is given."""
    stored, (first, second, third) = model._buffers, names  # a module's own way to them takes longer than the kernel
    found = [
        stored[first] if first in stored else getattr(model, first),
        stored[second] if second in stored else getattr(model, second),
        getattr(model, third),
    ]
    for name, part in parts.items():
        if name not in names:
            return [None] * 3
        if part is not None:
            found[names.index(name)] = part
    return found


def _tensor(part: Any, step: int | None, event_ndim: int) -> Tensor:
    if type(part) in _TENSORS:
        return part
    if type(part) is np.ndarray and part.dtype in (np.float32, np.float64):
        return torch.from_numpy(part.copy())
    if type(part) is PerStep and type(step) is int and part.values.ndim > event_ndim:
        values = part.values
        if 0 <= step < values.shape[-1 - event_ndim]:
            return values.select(-1 - event_ndim, step)
    raise _NotTaken


def _matrix(part: Any, step: int | None, like: Tensor, size: int, *, noise: bool) -> Tensor:
    if size > LARGEST or not like.is_cpu:
        raise _NotTaken
    if type(part) in (float, int):
        return _multiple_of_identity(part, size, like.dtype)
    if noise and type(part) in (DiagonalNoise, FactorNoise):
        part = part.kind(_tensor(part.values, step, part.kind.event_ndim))
    if noise and type(part) is Diagonal and part.values.ndim == 0:
        part = part.values
    if noise and isinstance(part, Covariance) and part.values.ndim >= part.event_ndim and part.size == size:
        return part.matrix
    part = _tensor(part, step, 2)
    if part.ndim == 1 or not part.is_cpu or not part.is_floating_point():
        raise _NotTaken
    return part if part.ndim else part * _multiple_of_identity(1, size, like.dtype)


@functools.lru_cache(maxsize=64)
def _multiple_of_identity(number: float, size: int, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return torch.eye(size, dtype=dtype, device="cpu").mul_(number)


def _pushed(offset: Tensor | None, matrix: Tensor, control: Tensor) -> Tensor:
    fits = matrix.ndim == 2 and control.shape[-1:] == matrix.shape[-1:] and control.dtype == matrix.dtype
    if not fits or torch.is_autocast_enabled("cpu") or not (control.is_cpu and matrix.is_cpu):
        raise _NotTaken
    push = matvec(matrix, control)
    if offset is not None and (offset.shape != push.shape[-1:] or offset.dtype != push.dtype):
        raise _NotTaken
    return push if offset is None else push + offset


def _discretised(process: Any, noise: Any, dt: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(dt, Tensor) and dt.is_cpu and dt.ndim == 0 and not dt.requires_grad and dt.is_floating_point():
        dt = dt.item()
    usual = isinstance(process, Process) and noise is None and isinstance(dt, int | float) and 0 <= dt < math.inf
    if not usual or not like.is_cpu or torch.is_autocast_enabled("cpu"):
        raise _NotTaken
    from torchkf.filters.compiled.processes import discretised

    matrices = discretised(process, float(dt), like)
    if matrices is None:
        raise _NotTaken
    return matrices


def _run(kind: tuple[str, bool, bool, bool], inputs: dict[str, Tensor]) -> list[Tensor] | None:
    """The next mean and covariance, and the `_SCORES` if they are wanted. See `_Launch` for the ``kind``."""
    names, tensors = (*kind, *inputs), list(inputs.values())
    for launch in _recent.get(names, ()):
        if launch.fits(*tensors):
            return launch.run(tensors)
    if not eligibility.are_plain(tensors, tensors[0].dtype) or any(x.is_neg() for x in tensors):
        return None
    key = names, tensors[0].dtype, *((x.shape, x.stride()) for x in tensors)
    if key not in _launches:
        if eligibility.need_gradient(tensors):
            return None
        if len(_launches) >= _MOST_LAUNCHES:
            _launches.clear()
        try:
            _launches[key] = _Launch(*kind, inputs)
        except _NotTaken:
            _launches[key] = None
    prepared = _launches.get(key)
    if prepared is None:
        return None
    guard = _guards.TensorGuards(*tensors, dynamic_dims_sizes=None, dynamic_dims_strides=None)
    launch = _Guarded(guard.check, prepared.unless_trained if any(x.requires_grad for x in tensors) else prepared.run)
    _recent[names] = launch, *_recent.get(names, ())[: _MOST_RECENT - 1]
    return launch.run(tensors)


class _Guarded(NamedTuple):
    """``fits`` is torch's own test that tensors have the same types, devices, shapes and strides as those before."""

    fits: Callable[..., bool]
    run: Callable[[list[Tensor]], list[Tensor] | None]


def _belief(mean: Tensor, cov: Tensor) -> Gaussian:
    """`Gaussian.of`, for a mean that is known to have the whole batch."""
    belief = object.__new__(Gaussian)
    belief.mean, belief.spread, belief.flat, belief.memory = mean, Dense(cov), None, {}
    belief.manifold = None
    return belief


class _Launch:
    """A kernel, prepared for tensors of these shapes, strides and type.

    ``check`` is for a noise that the call itself brings, and ``apart`` gives each sequence a covariance of its own.
    """

    def __init__(self, recursion: str, scored: bool, check: bool, apart: bool, inputs: dict[str, Tensor]) -> None:
        tensors, mean = list(inputs.values()), inputs["prior_mean"]
        n, m = mean.shape[-1], tensors[2].shape[-2]
        events = [(n,), (n, n), (m, n), *((m, m) if name.endswith("noise") else (m,) for name in list(inputs)[3:])]
        fits = all(x.shape[-len(event) :] == event for x, event in zip(tensors, events, strict=True))
        if not fits or max(n, m) > LARGEST or (recursion == "predict" and m != n):
            raise _NotTaken
        batches = [x.shape[: -len(event)] for x, event in zip(tensors, events, strict=True)]
        try:
            batch = joint_shape(*batches)
            cov_batch = joint_shape(*(each for each, event in zip(batches, events, strict=True) if len(event) == 2))
        except ValueError:
            raise _NotTaken from None
        sharing = math.prod(cov_batch) == 1 < math.prod(batch)
        if apart and not sharing:
            raise _NotTaken
        cov_batch = batch if apart or math.prod(cov_batch) > 1 else cov_batch

        from torchkf.filters.compiled.layout import Layout  # these bring in LLVM
        from torchkf.kernels.kalman.single import LinearUpdate, prediction

        layout, arrays = Layout(batch, cov_batch), {}
        self._copied: dict[int, tuple[int, ...]] = {}
        for place, ((name, x), event) in enumerate(zip(inputs.items(), events, strict=True)):
            arrays[name] = layout.arrange(name, x.unsqueeze(-1 - len(event)))
            if arrays[name].ctypes.data != x.data_ptr():  # the kernel cannot stride over it as it lies
                self._copied[place] = shape = (cov_batch if len(event) == 2 else batch) + event
                arrays[name] = layout.arrange(name, x.expand(shape).contiguous().unsqueeze(-1 - len(event)))
        like, groups, members = arrays["prior_mean"], layout.groups, layout.members
        outputs = {"next_mean": (n,), "next_cov": (n, n)}
        outputs |= zip(_SCORES, [(), (), (), (m,), (m,)], strict=True) if scored else ()
        shapes = [(cov_batch if len(event) == 2 else batch) + event for event in outputs.values()]
        self._outputs = [(x, tuple(math.prod(x[k + 1 :]) for k in range(len(x))), mean.dtype) for x in shapes]
        for name, event in outputs.items():
            shape = (groups, 1, n, n) if len(event) == 2 else (groups, members, 1, math.prod(event))
            arrays[name] = layout.allocate(like, *shape)
        plan = layout.plan(like, 1, n, m, unrolled=groups >= 8 and max(n, m) <= 8)
        step = prediction if recursion == "predict" else LinearUpdate(recursion == "joseph")
        self._call = plan.prepared(step, arrays, gaps=True, check=check)

    def unless_trained(self, tensors: list[Tensor]) -> list[Tensor] | None:
        return None if torch.is_grad_enabled() else self.run(tensors)

    def run(self, tensors: list[Tensor]) -> list[Tensor] | None:
        if self._copied:
            for place, shape in self._copied.items():
                tensors[place] = tensors[place].expand(shape).contiguous()
        results = list(itertools.starmap(_guards._empty_strided_cpu, self._outputs))
        return results if self._call(map(Tensor.data_ptr, tensors + results)) else None
