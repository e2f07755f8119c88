"""What the world does, whichever filter infers it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.linalg.covariance import Diagonal
from torchkf.models import checks
from torchkf.models.calls import needs
from torchkf.models.information import StructuredObservation
from torchkf.models.noise import StoredNoise, stored_tensor
from torchkf.models.per_step import PerStep, store
from torchkf.models.processes import Process

Part = Tensor | PerStep | float | Callable[..., Any]

_MAPS = ("transition", "observation")
_NOISES = ("process_noise", "observation_noise")
_TENSORS = ("control", "transition_offset", "observation_offset")


class StateSpaceModel(nn.Module):
    """``x[t+1] = transition(x[t]) + control @ u[t] + transition_offset + w``, with w ~ N(0, process_noise), and
    ``y[t] = observation(x[t]) + observation_offset + v``, with v ~ N(0, observation_noise).

    Any tensor may be a parameter, carry batch dimensions, or be wrapped in `PerStep`. A number
    stands for that multiple of the identity. A function or module maps (..., n) to (..., n) or
    (..., m); it also gets, if it names them, ``dt``, ``time``, ``control``, ``step`` and ``memory``.

    Args:
        transition: (..., n, n), a function, or a continuous-time process, which brings its own noise.
        observation: (..., m, n), a function, or a `StructuredObservation`, which brings its own noise.
        process_noise: (..., n, n), a noise module, or a function that returns a covariance.
        observation_noise: (..., m, m), likewise. A number or `DiagonalNoise` suits m >> n.
        control: (..., n, k), for inputs u of k entries.
        transition_offset: (..., n).
        observation_offset: (..., m).
    """

    transition: Any
    observation: Any
    process_noise: Any
    observation_noise: Any
    control: Any
    transition_offset: Any
    observation_offset: Any

    def __init__(
        self,
        transition: Part,
        observation: Part,
        process_noise: Part | None = None,
        observation_noise: Part | None = None,
        *,
        control: Tensor | PerStep | None = None,
        transition_offset: Tensor | PerStep | None = None,
        observation_offset: Tensor | PerStep | None = None,
    ) -> None:
        super().__init__()
        given = (
            transition,
            observation,
            process_noise,
            observation_noise,
            control,
            transition_offset,
            observation_offset,
        )
        for name, part in zip(_MAPS + _NOISES + _TENSORS, given, strict=True):
            store(self, name, part)
            _check_kind(name, getattr(self, name))
        structured = isinstance(observation, StructuredObservation)
        _check_noise_given("process_noise", process_noise, transition, isinstance(transition, Process))
        _check_noise_given("observation_noise", observation_noise, observation, structured)
        if structured and observation_offset is not None:
            raise InputError("observation_offset cannot be used with a structured observation")
        for name in _MAPS + _NOISES + _TENSORS:
            _check_values(name, getattr(self, name))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """``.to(torch.float32)`` and ``.float()`` set the precision of complex parts too, and keep them complex."""

        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_complex() or fn(tensor.real.new_empty(0)).is_complex():
                return fn(tensor)
            return torch.view_as_complex(fn(torch.view_as_real(tensor.resolve_conj())))

        return super()._apply(convert, recurse)

    def check_parameters(self) -> None:
        """Raise `InputError` if training has left a stored tensor not finite, or a covariance not valid."""
        for name, parameter in self._parameters.items():
            _check_values(name, parameter)
        for name, module in self._modules.items():
            stored = module.values if isinstance(module, StoredNoise) else module
            if isinstance(stored, Tensor | PerStep) and isinstance(stored_tensor(stored), nn.Parameter):
                _check_values(name, module)

    def uses(self, *inputs: str) -> bool:
        """Whether any part reads one of these per-step inputs."""
        named = {"control"} if self.control is not None else set()
        for name in _MAPS + _NOISES:
            part = getattr(self, name)
            if isinstance(part, StructuredObservation):
                named.update(needs(part.information).named, needs(part.residuals).named)
            elif is_function(part):
                named.update(needs(part).named)
        if any(name in named for name in inputs):
            return True
        return any(name in needs(part.remember).named for part in self.recurrent_parts() for name in inputs)

    def recurrent_parts(self) -> list[Any]:
        """The outermost submodules that define ``remember(memory, update) -> dict``, each once.

        That method runs after every update, and may also name ``time``, ``step`` and ``control``.
        """
        parts: list[Any] = []
        pending: list[Any] = [module for module in self._modules.values() if module is not None]
        while pending:
            module = pending.pop(0)
            if not hasattr(type(module), "remember"):
                pending.extend(module.children())
            elif not any(module is other for other in parts):
                parts.append(module)
        return parts

    def replace(self, **parts: Part | None) -> "StateSpaceModel":
        """A model with some of the constructor's arguments changed. It shares the other parts with this one."""
        arguments: dict[str, Any] = {name: getattr(self, name) for name in _MAPS + _NOISES + _TENSORS} | parts
        return StateSpaceModel(**arguments)


def is_function(part: object) -> bool:
    return callable(part) and not isinstance(part, PerStep)


def _check_kind(name: str, part: object) -> None:
    if isinstance(part, Tensor | PerStep) or (part is None and name not in _MAPS):
        return
    if name in _TENSORS:
        raise InputError(f"{name} must be a tensor or PerStep, not {type(part).__name__}")
    if not (isinstance(part, int | float) or callable(part)):
        raise InputError(f"{name} must be a tensor, PerStep, number, function or module, not {type(part).__name__}")
    if isinstance(part, Process) and name != "transition":
        raise InputError(f"{name} cannot be a {type(part).__name__}: give it as the transition")


def _check_noise_given(name: str, noise: object, owner: object, built_in: bool) -> None:
    if built_in and noise is not None:
        raise InputError(f"{name} must be left out: {type(owner).__name__} brings its own noise")
    if not built_in and noise is None:
        raise InputError(f"{name} is missing; give 0.0 for none")


def _check_values(name: str, part: object) -> None:
    if isinstance(part, int | float) and (not abs(part) < float("inf") or (name in _NOISES and part < 0)):
        raise InputError(f"{name} is {part}; expected a finite number, and for a variance not a negative one")
    if isinstance(part, StoredNoise):
        (checks.check_variance if part.kind is Diagonal else checks.check_finite)(name, stored_tensor(part.values))
    elif isinstance(part, Tensor | PerStep):
        tensor = stored_tensor(part)
        if name in _NOISES and tensor.ndim == 1:
            raise InputError(
                f"{name} has shape {tuple(tensor.shape)}; expected square matrices, or DiagonalNoise for a vector"
            )
        (checks.check_covariance if name in _NOISES else checks.check_finite)(name, tensor)
