"""A function as a formula that a kernel can hold, if that is sure to give what the function would."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchkf.filters.compiled.eligibility import Declined, need_gradient
from torchkf.kernels.tracing import Untraceable
from torchkf.kernels.tracing.expressions import Program
from torchkf.kernels.tracing.reach import Reach
from torchkf.kernels.tracing.recorder import RecordedFormula, recorded
from torchkf.kernels.tracing.tape import CHANGES_ITSELF, Constant, Tape
from torchkf.linalg.basics import joint_shape
from torchkf.linalg.constants import constant
from torchkf.linalg.tracing import has_values


class Sources(Protocol):
    """Gives the input of this name, of shape ``lead + event``."""

    def __call__(self, name: str, lead: Sequence[int], *event: int) -> Tensor: ...


class Subject(NamedTuple):
    """A function to record. ``call`` takes its inputs from the sources, and applies ``owner`` to them.

    It returns named results, each with the number of its own last axes (-1: all after ``lead``). All else that it
    depends on is in ``variant``. With ``probes``, the formula is also compared with a real call on those inputs.
    """

    name: str
    owner: object
    call: Callable[[Sources], Mapping[str, tuple[Tensor, int]]]
    lead: tuple[int, ...]
    variant: Hashable
    probes: Callable[[], Mapping[str, Tensor]] | None = None


class Formula(NamedTuple):
    """The shapes of its results, and what it reads besides its sources, each with a time axis of length 1."""

    program: Program
    shapes: dict[str, tuple[int, ...]]
    tensors: dict[str, Tensor]


class _Known:
    """What was found for one function. The formulas hold while its state is as ``reach`` saw it."""

    def __init__(self) -> None:
        self.reach: Reach | None = None
        self.formulas: dict[Hashable, Formula | str] = {}
        self.compared: dict[Hashable, RecordedFormula] = {}


_KNOWN, _MOST_KNOWN = WeakIdKeyDictionary(), 32
_METHODS = "jacobian", "remember", "weights", "log_prior"


def formula_of(subject: Subject, like: Tensor) -> Formula:
    """Raises `Declined`, and leaves the function as it was, unless a formula can stand for it."""
    known = _Known()
    if len(_KNOWN) > _MOST_KNOWN:  # a function that can reach itself is kept alive by its own entry
        _KNOWN.clear()
    with contextlib.suppress(TypeError):  # some built-in functions take no weak reference
        known = _KNOWN.get(subject.owner) or _KNOWN.setdefault(subject.owner, known)
    key: tuple[Hashable, ...] = (
        subject.name,
        subject.lead,
        subject.variant,
        like.dtype,
        like.device,
        torch.get_default_dtype(),
    )
    reach, formulas = known.reach, known.formulas
    if reach is None or not reach.is_unchanged():
        try:
            reach, formulas = Reach(subject.owner, *_METHODS), {}
        except Untraceable as reason:
            raise _declined(subject, str(reason)) from None
        known.reach, known.formulas = reach, formulas
    key += (torch.is_grad_enabled(),)
    formula = formulas.get(key)
    if formula is None:
        try:
            formula = _recorded(subject, Tape(like, reach.not_copied), known.compared, key)
        except Untraceable as reason:
            formula = str(reason)
        except Exception as error:  # the function is left as it was, so the plain path meets any fault of its own again
            formula = f"cannot be recorded ({type(error).__name__}: {str(error).partition(chr(10))[0]})"
        finally:
            changed = not reach.is_unchanged()
            if changed:
                reach.restore()
        formula = CHANGES_ITSELF if changed else formula
        # Constants that are being trained have a graph of their own in each call. A device's may change unseen,
        # and what is made while a graph is captured holds nothing yet.
        seen = like.is_cpu or not reach.tensors
        lasting = isinstance(formula, str) or (seen and not need_gradient(formula.tensors.values()))
        if lasting and has_values(like) and len(formulas) < 256:
            formulas[key] = formula
    if isinstance(formula, str):
        raise _declined(subject, formula)
    return formula


def _declined(subject: Subject, reason: str) -> Declined:
    name = subject.name.removeprefix("opening_")
    return Declined(f"{ {'rule': 'the outlier rule', 'remember': 'a remember method'}.get(name, name) } {reason}")


def _recorded(subject: Subject, tape: Tape, compared: dict[Hashable, RecordedFormula], key: Hashable) -> Formula:
    differentiating, like = torch.is_grad_enabled(), tape.like
    # Autograd must be on: it splits composite operators into the ones that the recorder knows.
    with torch.inference_mode(False), torch.enable_grad():
        with tape:
            # Two of each show whether the function keeps sequences, and sample points, apart.
            results = subject.call(lambda name, lead, *event: tape.source(name, _two_of(lead), *event))
        values, ranks = zip(*results.values(), strict=True)
        ends = tuple(zip(tape.finish(values), ranks, strict=True))
        recording = recorded(subject.name, tuple(tape.lines), ends, _two_of(subject.lead))
        if isinstance(recording, str):
            raise Untraceable(recording)
        with torch.set_grad_enabled(differentiating):
            tensors = _constants(subject.name, recording, tape.constants, like)
    formula = Formula(recording.program, dict(zip(results, recording.shapes, strict=True)), tensors)
    if subject.probes is not None and compared.get(key) is not recording:
        if not has_values(like):
            raise Untraceable("cannot be checked while a graph is captured: make the same call once before")
        with torch.no_grad():
            _compare(subject, formula, subject.probes(), like)
        compared[key] = recording
    return formula


def _two_of(lead: Sequence[int]) -> tuple[int, ...]:
    return tuple(min(size, 2) for size in lead)


def _constants(
    name: str, recording: RecordedFormula, constants: Sequence[Tensor | float], like: Tensor
) -> dict[str, Tensor]:
    def tensor(which: Constant) -> Tensor:
        value = constants[which.place]
        if not isinstance(value, Tensor):
            return constant(value, like)
        return (value if which.shape == which.whole else value[tuple(map(slice, which.shape))]).to(like)

    tensors = {
        key: tensor(each).reshape(1, *each.shape[-2:]).clone(memory_format=torch.contiguous_format)
        for key, each in recording.layers
    }
    if recording.constants:
        pieces = [tensor(each).mT if each.by_columns else tensor(each) for each in recording.constants]
        tensors[f"{name}_constants"] = torch.cat([piece.reshape(1, -1) for piece in pieces], 1)
    return tensors


def _compare(subject: Subject, formula: Formula, probes: Mapping[str, Tensor], like: Tensor) -> None:
    """A recording cannot see a function that depends on the size of its batch."""
    given = {}

    def source(name: str, lead: Sequence[int], *event: int) -> Tensor:
        value = probes[name] if name in probes else wobbled(like.new_ones((*lead, *event)))
        given[name] = value.reshape(*lead, -1)
        return value.reshape((*lead, *event)).clone()

    results = subject.call(source)
    parts = [results[key][0].expand(subject.lead + shape) for key, shape in formula.shapes.items()]
    actual = torch.cat([part.reshape(*subject.lead, -1) for part in parts], -1)
    expected = run_in_torch(formula.program, given | {name: x.squeeze(0) for name, x in formula.tensors.items()}, like)
    scale = actual.abs().nan_to_num(0.0).reshape(-1, actual.shape[-1]).amax(0)
    scale = scale + 1e-3 * given.get("x", scale).abs().amax()
    close = (actual - expected).abs() <= torch.finfo(like.dtype).eps ** 0.6 * scale
    if not (close | (actual == expected) | (actual.isnan() & expected.isnan())).all():
        raise Untraceable("gives other values than its formula on the whole batch")


def wobbled(values: Tensor) -> Tensor:
    """Nearby values, which differ even where these do not."""
    wobble = 1e-2 * torch.arange(1, values.numel() + 1, dtype=values.dtype, device=values.device).sin()
    return values * (1 + wobble.view(values.shape)) + wobble.view(values.shape).square()


def run_in_torch(program: Program, inputs: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """A formula's results (..., results), for its inputs (..., k) and the matrices of its layers."""
    columns = {name: tensor.unbind(-1) for name, tensor in inputs.items() if not name.endswith("_weights")}

    def stacked(values: Sequence[Tensor]) -> Tensor:
        return torch.stack(torch.broadcast_tensors(*values), -1)

    def through(_: str, layer: Any, row: list[Tensor]) -> Sequence[Tensor]:
        return (stacked(row) @ (inputs[layer.name].mT if layer.transposed else inputs[layer.name])).unbind(-1)

    results = stacked(program.run(columns, lambda number: like.new_full((), number), _apply, through))
    batch = joint_shape(*(x.shape[:-1] for name, x in inputs.items() if name in columns), results.shape[:-1])
    return results.expand(*batch, -1)


def _apply(operation: str, *operands: Any) -> Tensor:
    return getattr(torch, {"select": "where", "equal": "eq", "fabs": "abs"}.get(operation, operation))(*operands)


def split(flat: Tensor, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """The tensors of these shapes that lie one after another along the last axis."""
    parts = flat.split([math.prod(shape) for shape in shapes.values()], -1) if shapes else ()
    return {key: x.reshape((*x.shape[:-1], *shape)) for (key, shape), x in zip(shapes.items(), parts, strict=True)}
