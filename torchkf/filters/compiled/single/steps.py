"""From a call's arguments to a launch, and from its results to a belief. Every microsecond here shows."""

from __future__ import annotations

from collections.abc import Mapping
from operator import itemgetter
from typing import Any

from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling

from torchkf.filters.compiled.eligibility import torch_is_watching
from torchkf.filters.compiled.repeats import NotTaken
from torchkf.filters.compiled.single.launches import launches
from torchkf.filters.compiled.single.operands import (
    LARGEST,
    TENSORS,
    as_data,
    as_matrix,
    as_tensor,
    of_process,
    pushed,
)
from torchkf.linalg.covariance import Dense, Factor
from torchkf.models.checks import is_untyped
from torchkf.models.gaussian import Gaussian
from torchkf.models.parts import MANIFOLDS, is_function
from torchkf.models.processes import Process
from torchkf.models.update import Expectation, Update

_FORMS = None, "standard", "joseph"
_OF_PREDICTION = "transition", "process_noise", "transition_offset"
_OF_UPDATE = "observation", "observation_noise", "observation_offset"
Parts = Mapping[str, Any]

_EXTRAS = itemgetter(*_OF_PREDICTION[2:], *_OF_UPDATE[2:], "control", "noise_cross_cov", "state_bounds", *MANIFOLDS)
_NO_EXTRAS = (None,) * 7
_PRIOR = "prior_mean", "prior_cov"
# Where `launches` keeps the plainest predictions and updates, by the filter's form and whether the call has parts.
_PLAINEST = {
    (form, moving, given): (step, False, given, False, *_PRIOR, *names)
    for form in _FORMS
    for given in (False, True)
    for moving, step, names in [
        (True, "predict", _OF_PREDICTION[:2]),
        (False, form or "standard", (*_OF_UPDATE[:2], "y")),
    ]
}


def again(kf: Any, belief: Gaussian, y: Any, parts: Parts) -> Gaussian | None:
    """A prediction, or with ``y`` an update, by a matrix and a noise alone, if a call just like it came before.

    It asks only what a launch's guard does not, which makes it twice as quick as `predict` and `update` below.
    """
    if is_dynamo_compiling() or forward_ad._current_level >= 0 or type(belief) is not Gaussian:
        return None
    settings, mean, spread = kf.__dict__, belief.mean, belief.spread
    model, (matrix, noise, _) = settings["_modules"]["model"], _OF_PREDICTION if y is None else _OF_UPDATE
    try:
        if (
            type(spread) is not Dense
            or belief.flat is not None
            or belief.manifold is not None
            or belief.memory
            or not settings["compiled"]
            or settings["method"].robust is not None
            or _EXTRAS(model.__dict__) != _NO_EXTRAS
            or is_untyped(mean)
            or (model._modules and _remembers(model))
            or (parts and len(parts) != (matrix in parts) + (noise in parts))
        ):
            return None
        known = launches.recent[_PLAINEST[settings["form"], y is None, bool(parts)]]
        stored = model._buffers | parts if parts else model._buffers
        tensors = [mean, spread.values, stored[matrix], stored.get(noise)]
        if y is not None:
            tensors.append(y if type(y) is Tensor else as_data(y, mean))
        if noise not in stored:  # a number, which stands for a matrix as large as the other has rows
            tensors[3] = as_matrix(model.__dict__[noise], None, mean, tensors[2].shape[-2], noise=True)
    except (KeyError, IndexError, AttributeError, NotTaken):
        return None
    for fits, go in known:
        if fits(*tensors):
            results = go(tensors)
            return None if results is None else new_belief(results[0], results[1], None)
    return None


def predict(
    kf: Any, belief: Gaussian, step: int | None, dt: Any, time: Any, control: Any, extra_noise: Any, parts: Parts
) -> Gaussian | None:
    model = kf._modules["model"]
    if not is_usual(kf, model, belief) or (kf.form is None and isinstance(belief.spread, Factor)):
        return None
    mean, kind = belief.mean, "predict"
    F, Q, offset = _own_or_given(model, parts, _OF_PREDICTION)
    inputs = {"prior_mean": mean, "prior_cov": belief.spread.matrix}
    try:
        if type(F) in TENSORS and F.ndim > 1 and dt is None:
            inputs["transition"] = F
        elif isinstance(F, Process):
            (inputs["transition"], Q), dt = of_process(F, Q, dt, mean), None
        elif not is_function(F):
            inputs["transition"] = as_matrix(F, step, mean, mean.shape[-1], noise=False)
        if type(Q) not in TENSORS or Q.ndim < 2:
            Q = as_matrix(Q, step, mean, mean.shape[-1], noise=True)
        inputs["process_noise"] = Q
        if offset is not None:
            inputs["transition_offset"] = offset = as_tensor(offset, step, 1)
        if (drive := model.control) is not None:
            inputs["transition_offset"] = pushed(offset, as_tensor(drive, step, 2), as_tensor(control, None, 1))
        if extra_noise is not None:
            inputs["extra_noise"] = as_matrix(extra_noise, None, mean, mean.shape[-1], noise=True)
        if "transition" not in inputs or belief.manifold is not None:
            given = {"step": step, "dt": dt, "time": time, "control": control}
            kind = _with_formulas(kf, "transition", F, inputs, given, parts, used=() if drive is None else ("control",))
        elif dt is not None or time is not None or (control is not None and drive is None):
            return None
    except NotTaken:
        return None
    results = launches.run((kind, False, bool(parts) or extra_noise is not None, False), inputs)
    return None if results is None else new_belief(results[0], results[1], belief.manifold)


def update(
    kf: Any, belief: Gaussian, y: Any, step: int | None, time: Any, control: Any, parts: Parts, scored: bool
) -> Any:
    """The new belief, or if ``scored`` the whole `Update`."""
    model = kf._modules["model"]
    if not is_usual(kf, model, belief) or (model._modules and _remembers(model)):
        return None
    kind, check = kf.form or "standard", bool(parts)
    try:
        H, inputs = _observed(model, belief, as_data(y, belief.mean), step, parts)
        flat = belief.manifold is None and model.observation_manifold is None
        if "observation" not in inputs or kf.method.robust is not None or not flat:
            if scored and "observation" not in inputs and kf.method.points is not None:
                return None
            kind = _with_formulas(kf, "observation", H, inputs, {"step": step, "time": time, "control": control}, parts)
        elif time is not None or control is not None:
            return None
    except NotTaken:
        return None
    # Sequences that share a covariance may have different gaps, and then part ways.
    results = launches.run((kind, scored, check, False), inputs) or launches.run((kind, scored, check, True), inputs)
    if results is None:
        return None
    after = new_belief(results[0], results[1], belief.manifold)
    if not scored:
        return after
    log_likelihood, nis, count, innovation, value, *others = results[2:]
    jacobian = inputs["observation"] if "observation" in inputs else others[0]
    expected = Expectation(value, jacobian, belief.spread, Dense(inputs["observation_noise"]))
    weights = None if kf.method.robust is None else others[1]
    return Update(belief, after, log_likelihood, nis, count, innovation=innovation, expected=expected, weights=weights)


def expect(kf: Any, belief: Gaussian, step: int | None, parts: Parts) -> Gaussian | None:
    """The expected observation of a linear model."""
    model = kf._modules["model"]
    if not is_usual(kf, model, belief) or belief.manifold is not None or model.observation_manifold is not None:
        return None
    if isinstance(belief.spread, Factor):
        return None
    try:
        inputs = _observed(model, belief, None, step, parts)[1]
    except NotTaken:
        return None
    results = launches.run(("expect", False, bool(parts), False), inputs) if "observation" in inputs else None
    return None if results is None else new_belief(results[0], results[1], None)


def _observed(
    model: Any, belief: Gaussian, y: Tensor | None, step: int | None, parts: Parts
) -> tuple[Any, dict[str, Tensor]]:
    mean = belief.mean
    H, R, offset = _own_or_given(model, parts, _OF_UPDATE)
    inputs = {"prior_mean": mean, "prior_cov": belief.spread.matrix}
    if type(H) in TENSORS and H.ndim > 1:
        inputs["observation"] = H
    elif not is_function(H):
        inputs["observation"] = H = as_matrix(H, step, mean, mean.shape[-1], noise=False)
    elif y is None or not y.ndim:
        raise NotTaken
    if type(R) not in TENSORS or R.ndim < 2:
        R = as_matrix(R, step, mean, y.shape[-1] if y is not None and callable(H) else H.shape[-2], noise=True)
    inputs["observation_noise"] = R
    if y is not None:
        inputs["y"] = y
    if offset is not None:
        inputs["observation_offset"] = as_tensor(offset, step, 1)
    return H, inputs


def _with_formulas(
    kf: Any, name: str, part: Any, inputs: dict[str, Tensor], given: Parts, parts: Parts, used: tuple[str, ...] = ()
) -> Any:
    """A function that comes with the call may be a new one each time, and then compiling it would cost more."""
    if name not in inputs and parts.get(name) is not None:
        raise NotTaken
    from torchkf.filters.compiled.single.formulas import kind_of_step

    return kind_of_step(kf, name, part, inputs, given, used)


def is_usual(kf: Any, model: Any, belief: Gaussian) -> bool:
    if torch_is_watching():
        return False
    settings, own = kf.__dict__, model.__dict__  # a tensor would be among the module's buffers instead
    return (
        settings.get("compiled", False)
        and settings["form"] in _FORMS
        and type(belief) is Gaussian
        and belief.flat is None
        and not belief.memory
        and not is_untyped(belief.mean)
        and belief.manifold is own.get("state_manifold", False)
        and own.get("noise_cross_cov", False) is None
        and own.get("state_bounds", False) is None
        and (type(belief.spread) is Dense or belief.spread.size <= LARGEST)
    )


def _remembers(model: Any) -> bool:
    """Whether a part must be shown each update, even though the belief has no memory yet."""
    for module in model._modules.values():
        if module is not None and (hasattr(type(module), "remember") or module._modules):
            return bool(model.recurrent_parts())
    return False


def _own_or_given(model: Any, parts: Parts, names: tuple[str, ...]) -> list[Any]:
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


def new_belief(mean: Tensor, cov: Tensor, manifold: Any) -> Gaussian:
    """`Gaussian.of`, for a mean that is known to have the whole batch."""
    belief = object.__new__(Gaussian)
    belief.mean, belief.spread, belief.flat, belief.memory, belief.manifold = mean, Dense(cov), None, {}, manifold
    return belief
