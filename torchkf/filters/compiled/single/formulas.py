"""Single steps of a model with a function, an outlier rule or angles."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchkf.filters.compiled import eligibility
from torchkf.filters.compiled.formulas import formula_of, wobbled
from torchkf.filters.compiled.nonlinear import model_of
from torchkf.filters.compiled.repeats import NotTaken
from torchkf.filters.compiled.single.operands import as_tensor
from torchkf.filters.compiled.subjects import check_map, map_subject, rule_subject
from torchkf.filters.linearisation import SigmaPoints
from torchkf.kernels.kalman.single import FormulaStep
from torchkf.linalg.basics import joint_shape
from torchkf.models.calls import needs
from torchkf.models.information import StructuredObservation

_MOST_KINDS = 256
_kinds: dict[tuple[Any, ...], KindOfStep] = {}


class KindOfStep:
    """Stands for a recursion, and is far quicker to hash. ``constants`` are inputs that never change."""

    def __init__(self, recursion: FormulaStep, constants: dict[str, Tensor]) -> None:
        self.recursion, self.constants = recursion, constants


def kind_of_step(
    kf: Any, name: str, part: Any, inputs: dict[str, Tensor], given: Mapping[str, Any], used: tuple[str, ...]
) -> KindOfStep:
    """For the "transition" or the "observation". It adds to the ``inputs`` what the formulas read."""
    mean, method, model, moving = inputs["prior_mean"], kf.method, kf._modules["model"], name == "transition"
    n, size = mean.shape[-1], inputs["process_noise" if moving else "observation_noise"].shape[-1]
    manifolds = model.state_manifold, None if moving else model.observation_manifold
    if max(n, size) > eligibility.LARGEST_WITH_FORMULAS or kf.form == "joseph" or not mean.is_cpu or mean.is_complex():
        raise NotTaken
    if not isinstance(method.points, SigmaPoints | None) or isinstance(part, StructuredObservation):
        raise NotTaken
    if eligibility.why_no_machine_code():
        raise NotTaken
    if any(
        each and not (each.only_angles and max(each.angles, default=0) < k)
        for each, k in zip(manifolds, (n, size), strict=True)
    ):
        raise NotTaken
    given = dict(given)
    others: dict[str, Any] = {"memory": {}} | ({"step": None} if given.pop("step") is None else {})
    named = () if name in inputs else needs(part).named
    values = {key: _input(key, x, mean) for key, x in given.items() if x is not None and key in named}
    if any(x is not None and key not in named and key not in used for key, x in given.items()):
        raise NotTaken
    if torch.is_autocast_enabled("cpu"):
        raise NotTaken
    formulas, batch, unscented = {}, tuple(mean.shape[:-1]), method.points is not None
    try:
        if any(joint_shape(x.shape[:-1], batch) != batch for x in values.values()):
            raise NotTaken
        if name not in inputs:
            lead, sources = (2 * n + 1,) * unscented + batch, {f"{name}_{key}_inputs": x for key, x in values.items()}
            shapes = {key: (tuple(x.shape[:-1]), tuple(x.shape[-1:])) for key, x in values.items()}

            def probes() -> dict[str, Tensor]:
                return sources | {"x": wobbled(mean.detach().expand(*lead, n))}

            subject = map_subject(name, part, lead, (n, size), shapes, unscented, probes, lambda _: others)
            formulas[name] = formula_of(subject._replace(variant=(subject.variant, *others)), mean)
            inputs |= {key: x if x.ndim else x.unsqueeze(0) for key, x in sources.items()}
        if not moving and method.robust is not None:
            formulas["rule"] = formula_of(rule_subject(method.robust, size, n), mean)
        for formula in formulas.values():
            inputs |= {key: x[0] for key, x in formula.tensors.items()}
        points = None if method.points is None else method.points.constants(n)
        programs = {key: formula.program for key, formula in formulas.items()}
        key = (name, mean.dtype, n, size, method.iterations, points, manifolds, *inputs, *map(id, programs.values()))
        if (kind := _kinds.get(key)) is None:
            if name in formulas:
                check_map(name, formulas[name], unscented)
            with torch.inference_mode(False):
                constants = {} if points is None else {"sigma_constants": mean.new_tensor(points)}
            angles = tuple(() if each is None else each.angles for each in manifolds)
            iterations = 1 if name in inputs else method.iterations
            recursion = FormulaStep(model_of(programs, inputs | constants, size, iterations, 0, angles), moving)
            if len(_kinds) >= _MOST_KINDS:
                _kinds.clear()
            kind = _kinds[key] = KindOfStep(recursion, constants)
    except (eligibility.Declined, ValueError):
        raise NotTaken from None
    inputs |= kind.constants
    return kind


def _input(name: str, value: Any, like: Tensor) -> Tensor:
    """As the function would get it: a time has no axis, or a last one of 1."""
    if name == "control":
        value = as_tensor(value, None, 1)
        if not value.ndim or not value.isfinite().all():
            raise NotTaken
        return value
    if isinstance(value, Tensor) and value.ndim == 0 and value.is_floating_point() and not value.requires_grad:
        value = value.item()
    # A time keeps double precision, whatever the state has.
    if type(value) not in (int, float) or not (0 if name == "dt" else -math.inf) <= value < math.inf:
        raise NotTaken
    if name == "time" and like.dtype != torch.float64:
        raise NotTaken
    return like.new_full((), value)
