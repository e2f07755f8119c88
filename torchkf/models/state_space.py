"""What the world does, whichever filter infers it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.models.information import StructuredObservation
from torchkf.models.noise import StoredNoise, stored_tensor
from torchkf.models.parts import NAMES, Parts, check_kind, check_noise_given, check_values, is_function
from torchkf.models.per_step import PerStep, store
from torchkf.models.processes import Process

__all__ = ["Part", "StateSpaceModel", "is_function"]

Part = Tensor | PerStep | float | Callable[..., Any]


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
        for name, part in zip(NAMES, given, strict=True):
            store(self, name, part)
            check_kind(name, getattr(self, name))
        structured = isinstance(observation, StructuredObservation)
        check_noise_given("process_noise", process_noise, transition, isinstance(transition, Process))
        check_noise_given("observation_noise", observation_noise, observation, structured)
        if structured and observation_offset is not None:
            raise InputError("observation_offset cannot be used with a structured observation")
        for name in NAMES:
            check_values(name, getattr(self, name))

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
            check_values(name, parameter)
        for name, module in self._modules.items():
            stored = module.values if isinstance(module, StoredNoise) else module
            if isinstance(stored, Tensor | PerStep) and isinstance(stored_tensor(stored), nn.Parameter):
                check_values(name, module)

    def parts(self) -> Parts:
        """The parts as they are now, for one call."""
        stored = {**self._buffers, **self._parameters, **self._modules}
        return Parts({name: stored[name] if name in stored else getattr(self, name) for name in NAMES})

    def uses(self, *inputs: str) -> bool:
        """Whether any part reads one of these per-step inputs."""
        return self.parts().uses(*inputs)

    def recurrent_parts(self) -> list[Any]:
        """The outermost submodules that define ``remember(memory, update) -> dict``, each once.

        That method runs after every update, and may also name ``time``, ``step`` and ``control``.
        """
        return self.parts().recurrent_parts()

    def replace(self, **parts: Part | None) -> "StateSpaceModel":
        """A model with some of the constructor's arguments changed. It shares the other parts with this one."""
        arguments: dict[str, Any] = {name: getattr(self, name) for name in NAMES} | parts
        return StateSpaceModel(**arguments)
