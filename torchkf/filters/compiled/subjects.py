"""A bound model as the formulas and tensors of a kernel: its functions, its outlier rule and its memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchkf.filters.compiled.eligibility import Declined
from torchkf.filters.compiled.formulas import Formula, Sources, Subject, formula_of, split, wobbled
from torchkf.filters.compiled.operands import noise_matrices
from torchkf.filters.linearisation import SigmaPoints
from torchkf.filters.stepper import Stepper
from torchkf.kernels.tracing import Untraceable
from torchkf.linalg.basics import joint_shape, with_batch
from torchkf.linalg.covariance import Dense
from torchkf.models.bound import BoundMap
from torchkf.models.bound_noise import BoundNoise
from torchkf.models.calls import Needs, named_inputs, needs
from torchkf.models.gaussian import Gaussian
from torchkf.models.schedule import Schedule
from torchkf.models.update import Update

Results = dict[str, tuple[Tensor, int]]
Shapes = dict[str, tuple[int, ...]]
InputShapes = Mapping[str, tuple[tuple[int, ...], tuple[int, ...]]]  # the leading and own axes of each
Probes = Callable[[], Mapping[str, Tensor]]
Others = Callable[[Sources], dict[str, Any]]


class _Unknown:
    """An input that no formula has. A function may be given it, and pass it on, but not look at it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _refuse(self, *_: Any) -> Any:
        raise Untraceable(f"reads {self._name}")

    __bool__ = __eq__ = __hash__ = __index__ = __float__ = __getattr__ = __format__ = __str__ = _refuse
    __lt__ = __gt__ = __le__ = __ge__ = __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse
    __mod__ = __truediv__ = __floordiv__ = _refuse


def _keywords(name: str, shapes: InputShapes, source: Sources) -> dict[str, Any]:
    given = {key: source(f"{name}_{key}_inputs", lead, *event) for key, (lead, event) in shapes.items()}
    return {**given, "step": _Unknown("step")}


def map_subject(
    name: str,
    function: Any,
    lead: tuple[int, ...],
    sizes: tuple[int, int],
    shapes: InputShapes,
    unscented: bool,
    probes: Probes,
    others: Others,
) -> Subject:
    """A transition or observation from ``sizes[0]`` entries to ``sizes[1]``, with any Jacobian of its own."""

    def call(source: Sources) -> Results:
        x, inputs = source("x", lead, sizes[0]), _keywords(name, shapes, source) | others(source)
        value = function(x, **named_inputs(name, needs(function), inputs))
        if value.shape != (*x.shape[:-1], sizes[1]) or value.dtype != x.dtype:
            raise Untraceable("has a batch, a size or a precision of its own")
        own = None if unscented else getattr(function, "jacobian", None)
        if own is None:
            return {"value": (value, 1)}
        jacobian = own(x, **named_inputs(name, needs(own), inputs))
        if jacobian.shape[-2:] != sizes[::-1]:
            raise Untraceable("has a Jacobian of the wrong shape")
        return {"value": (value, 1), "jacobian": (jacobian, 2)}

    return Subject(name, function, call, lead, (sizes, unscented, *shapes.items()), probes)


def check_map(name: str, formula: Formula, unscented: bool) -> None:
    """The plain path looks into a Jacobian that may be wrong."""
    if not unscented and "jacobian" not in formula.shapes and any(x[0] == "detach" for x in formula.program.lines):
        raise Declined(f"{name} detaches the state from autograd")


def rule_subject(rule: Any, m: int, n: int) -> Subject:
    batch = (2,)

    def call(source: Sources) -> Results:
        asked: list[Tensor] = []

        def refit(weights: Tensor) -> tuple[Tensor, ...]:
            asked.append(weights)
            return source(f"refit_{len(asked) - 1}", batch, 2, m).unbind(-2)

        weights = rule.weights(source("squared", batch, m), refit, 1, redundant=m > n)
        results = [*asked, weights, rule.log_prior(weights, 1)]
        return {str(k): (x.expand_as(weights), 1) for k, x in enumerate(results)}

    return Subject("rule", rule, call, batch, (m, m > n))


class TracedModel:
    """Steps ``start`` on of a model, by the kernels' names. Raises `Declined` if a part has no formula."""

    def __init__(self, stepper: Stepper, y: Tensor, belief: Gaussian, start: int) -> None:
        evolution, measurement, stop = stepper.evolution, stepper.measurement(y), y.shape[-2]
        if evolution.process is not None:
            raise Declined("the process is too large to discretise for all steps at once")
        if not isinstance(stepper.method.points, SigmaPoints | None):
            raise Declined("only the unscented filter's sample points are compiled")
        self._stepper, self._mean, self._span, self._size = stepper, belief.mean, (start, stop), y.shape[-1]
        batches = evolution.batches() | measurement.batches() | stepper.schedule.batches()
        self.batch = joint_shape(y.shape[:-2], belief.mean.shape[:-1], *batches.values())
        self.formulas: dict[str, Formula] = {}
        self.tensors: dict[str, Tensor] = {}
        self.memory: Shapes = {}
        self._opening: Shapes = {}
        if stepper.model.recurrent_parts():
            self._add_memory(belief)
        self._given_memory = bool(belief.memory)
        for bound, noise in (evolution.map, evolution.noise), (measurement.map, measurement.noise):
            self._add_map(bound)
            self._add_noise(noise)
        offsets = {
            "transition_offset": evolution.offset_between(start, stop - 1),
            "observation_offset": measurement.map.offset_between(start, stop),
        }
        self.tensors |= {name: offset for name, offset in offsets.items() if offset is not None}
        if stepper.method.robust is not None:
            self._add_rule(stepper.method.robust)

    def _stop(self, name: str) -> int:
        return self._span[1] - name.startswith(("transition", "process"))

    def _add(self, subject: Subject) -> Formula:
        self.formulas[subject.name] = formula = formula_of(subject, self._mean)
        self.tensors |= formula.tensors
        return formula

    def _named(self, name: str, wanted: Needs, schedule: Schedule) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The leading and own shapes of the scheduled inputs that a part names, and their values at the first step."""
        shapes: dict[str, Any] = {}
        values = {}
        for key in ("dt", "time", "control"):
            track = getattr(schedule, key)
            if key not in wanted.named or track is None:
                continue
            if track.length < self._stop(name):
                raise Declined(f"{name} reads {key} beyond its end")
            steps = track.between(self._span[0], self._stop(name))
            self.tensors[f"{name}_{key}_inputs"] = steps if track.event_ndim else steps.unsqueeze(-1)
            values[f"{name}_{key}_inputs"] = value = schedule.inputs(self._span[0], (key,))[key].detach()
            shapes[key] = tuple(value.shape[:-1]), tuple(value.shape[-1:])
        return shapes, values

    def _memory(self, source: Sources, *, opening: bool) -> dict[str, Tensor]:
        name, shapes = "opening_memory_inputs" if opening else "memory", self._shapes(opening)
        return split(source(name, self.batch, sum(map(math.prod, shapes.values()))), shapes) if shapes else {}

    def _add_function(self, bound: BoundMap | BoundNoise, lead: tuple[int, ...], make: Callable[..., Subject]) -> None:
        """``make(shapes, probes, others)`` gives the subject, where ``others`` gives its further inputs."""
        name, wanted, mean = bound.name, needs(bound.part), self._mean
        shapes, values = self._named(name, wanted, bound.schedule)
        remembers = "memory" in wanted.named
        if remembers and self._given_memory and not self.memory:
            raise Declined(f"{name} reads a memory that no part keeps")

        def probes() -> dict[str, Tensor]:
            return values | {"x": wobbled(mean.detach().expand(*lead, -1))}

        def add(opening: bool) -> None:
            def others(source: Sources) -> dict[str, Any]:
                inputs: dict[str, Any] = {"memory": self._memory(source, opening=opening)} if remembers else {}
                if name == "observation_noise" and "innovation" in wanted.named:
                    inputs["innovation"] = source("innovation", self.batch, self._size)
                return inputs

            subject, memory = make(shapes, probes, others), self._shapes(opening) if remembers else {}
            self._add(subject._replace(name="opening_" * opening + name, variant=(subject.variant, *memory.items())))

        add(opening=False)
        if remembers and self.memory and name.startswith("observation"):
            add(opening=True)

    def _add_map(self, bound: BoundMap) -> None:
        name, n, unscented = bound.name, self._mean.shape[-1], self._stepper.method.points is not None
        if bound.matrix is not None:
            self.tensors[name] = bound.between(self._span[0], self._stop(name))
            return
        lead, sizes = (2 * n + 1,) * unscented + self.batch, (n, bound.size or n)
        self._add_function(
            bound, lead, lambda shapes, *rest: map_subject(name, bound.part, lead, sizes, shapes, unscented, *rest)
        )
        check_map(name, self.formulas[name], unscented)

    def _add_noise(self, noise: BoundNoise) -> None:
        name, n = noise.name, self._mean.shape[-1]
        if noise.track is not None:
            self.tensors[name] = noise_matrices(noise, self._span[0], self._stop(name))
            return
        if type(noise) is not BoundNoise:
            raise Declined("extra_noise is added to the process noise step by step")

        def make(shapes: InputShapes, probes: Probes, others: Others) -> Subject:
            def call(source: Sources) -> Results:
                wanted, inputs = needs(noise.part), _keywords(name, shapes, source) | others(source)
                value = noise.part(*[source("x", self.batch, n)][: wanted.state], **named_inputs(name, wanted, inputs))
                return {"cov": (noise.adopt(value).matrix, 2)}

            return Subject(name, noise.part, call, self.batch, (n, noise.size, *shapes.items()), probes)

        self._add_function(noise, self.batch, make)

    def _add_rule(self, rule: Any) -> None:
        formula = self._add(rule_subject(rule, self._size, self._mean.shape[-1]))
        if any(x.requires_grad for x in formula.tensors.values()):
            raise Declined("the outlier rule has parameters that are being trained")

    def _shapes(self, opening: bool) -> Shapes:
        return self._opening if opening else self.memory

    def _add_memory(self, belief: Gaussian) -> None:
        """The first update tells the shapes of the memory. Later ones must keep them."""
        parts, batch, n, m = self._stepper.model.recurrent_parts(), self.batch, self._mean.shape[-1], self._size
        rank = belief.mean.ndim - 1
        if any(
            x.shape[:rank] != belief.mean.shape[:-1] or x.dtype != belief.mean.dtype for x in belief.memory.values()
        ):
            raise Declined("the belief's memory has another batch or precision than its mean")
        self._opening = {key: tuple(x.shape[rank:]) for key, x in belief.memory.items()}
        if belief.memory:
            flat = torch.cat([x.reshape(*x.shape[:rank], -1) for x in belief.memory.values()], -1)
            self.tensors["opening_memory_inputs"] = with_batch(flat, batch, 1).unsqueeze(-2)
        wants = [needs(part.remember) for part in parts]
        wants = [
            each._replace(named=_without_memory(each.named), required=_without_memory(each.required)) for each in wants
        ]
        named = Needs(False, tuple(key for each in wants for key in each.named), ())
        shapes, _ = self._named("remember", named, self._stepper.schedule._replace(dt=None))
        weighted = self._stepper.method.robust is not None

        def add(opening: bool) -> Shapes:
            def call(source: Sources) -> Results:
                before, after = (
                    Gaussian.of(source(mean, batch, n), Dense(source(cov, batch, n, n)), None, memory)
                    for memory in [self._memory(source, opening=opening)]
                    for mean, cov in (("x", "prior_cov"), ("mean", "cov"))
                )
                total, nis, count = (source(name, batch) for name in ("log_likelihood", "nis", "count"))
                unknown: Any = _Unknown("what the update expected")
                update = Update(before, after, total, nis, count, source("innovation", batch, m), expected=unknown)
                update = update._replace(weights=source("weights", batch, m) if weighted else None)
                memory, inputs = dict(before.memory), _keywords("remember", shapes, source)
                for part, wanted in zip(parts, wants, strict=True):
                    memory.update(part.remember(before.memory, update, **named_inputs("remember", wanted, inputs)))
                return {key: (memory[key], -1) for key in sorted(memory)}

            variant = (
                n,
                m,
                weighted,
                tuple(shapes.items()),
                tuple(self._shapes(opening).items()),
            )
            owner = parts[0] if len(parts) == 1 else parts
            return self._add(Subject("opening_" * opening + "remember", owner, call, batch, variant)).shapes

        self.memory = add(opening=True)
        if add(opening=False) != self.memory:
            raise Declined("the shapes in the model's memory change from step to step")


def _without_memory(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in names if name != "memory")
