"""What the world does, whichever filter infers it."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.models import checks
from torchkf.models.bounds import as_bounds
from torchkf.models.information import StructuredObservation
from torchkf.models.loading import load_numbers, make_room, save_numbers
from torchkf.models.manifold import Manifold
from torchkf.models.noise import StoredNoise, stored_tensor
from torchkf.models.parts import (
    NAMES,
    OF_UPDATE,
    STORED,
    Parts,
    check_kind,
    check_noise_given,
    check_values,
    checked_manifold,
    is_function,
)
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
        state_manifold: A `Manifold`, if the state holds angles or quaternions. The process noise and the
            state's covariances are then those of its deviations.
        observation_manifold: The same for the observation and its noise.
        noise_cross_cov: E[w[t] v[t]^H] (..., n, m), where w[t] takes step t to t + 1.
        state_bounds: A pair (lower, upper), each a number, a vector (n,) or None. Every filtered or smoothed
            mean moves to the likeliest state within them, as by `Gaussian.clamp`.

    Raises:
        InputError: A part is missing or of the wrong kind, or a covariance is not positive semi-definite.

    Example:
        >>> import torchkf
        >>> model = torchkf.StateSpaceModel([[1, 1], [0, 1]], [[1, 0]], process_noise=0.1, observation_noise=1.0)
        >>> model.replace(observation_noise=4.0).observation_noise
        4.0
    """

    transition: Any
    observation: Any
    process_noise: Any
    observation_noise: Any
    control: Any
    transition_offset: Any
    observation_offset: Any
    noise_cross_cov: Any
    state_manifold: Manifold | None
    observation_manifold: Manifold | None
    state_bounds: Tensor | None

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
        state_manifold: Manifold | None = None,
        observation_manifold: Manifold | None = None,
        noise_cross_cov: Tensor | PerStep | float | None = None,
        state_bounds: tuple[Any, Any] | None = None,
    ) -> None:
        super().__init__()
        given = (transition, observation, process_noise, observation_noise, control, transition_offset)
        for name, part in zip(STORED, (*given, observation_offset, noise_cross_cov), strict=True):
            store(self, name, checks.as_part(name, part))
            check_kind(name, getattr(self, name))
        self.state_manifold = checked_manifold("state_manifold", state_manifold)
        self.observation_manifold = checked_manifold("observation_manifold", observation_manifold)
        if state_bounds is not None and not (isinstance(state_bounds, tuple | list) and len(state_bounds) == 2):
            raise InputError("state_bounds must be a pair (lower, upper); give None for a side that has no bound")
        store(self, "state_bounds", None if state_bounds is None else as_bounds(*state_bounds))
        structured = isinstance(observation, StructuredObservation)
        check_noise_given("process_noise", process_noise, transition, isinstance(transition, Process))
        check_noise_given("observation_noise", observation_noise, observation, structured)
        for name in OF_UPDATE[2:] if structured else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name} cannot be used with a structured observation")
        for name in STORED:
            check_values(name, getattr(self, name))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A model that was pickled before a part existed does without it."""
        held = {*state, *state["_buffers"], *state["_parameters"], *state["_modules"]}
        super().__setstate__({name: None for name in NAMES if name not in held} | state)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        save_numbers(self, STORED, destination, prefix)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        errors = others[-1]
        errors += load_numbers(self, STORED, state_dict, prefix) + make_room(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *others)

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
            try:
                check_values(name, parameter)
            except InputError as error:
                if name.endswith("noise"):
                    advice = "torchkf.models.learnable.LearnableFullNoise stays valid under any optimiser"
                    raise InputError(f"{error}; a bare Parameter can be trained out of bounds, and {advice}") from None
                raise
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

    def replace(self, **parts: Any) -> "StateSpaceModel":
        """A model with some of the constructor's arguments changed. It shares the other parts with this one."""
        arguments: dict[str, Any] = {name: getattr(self, name) for name in NAMES}
        if self.state_bounds is not None:
            arguments["state_bounds"] = self.state_bounds.unbind(-2)
        return StateSpaceModel(**arguments | parts)
