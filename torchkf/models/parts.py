"""A model's parts as one call sees them, with any that the call replaces."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError, did_you_mean
from torchkf.linalg.covariance import Covariance, Dense, Diagonal
from torchkf.models import checks
from torchkf.models.calls import needs
from torchkf.models.doubts import Doubts
from torchkf.models.information import StructuredObservation
from torchkf.models.manifold import Manifold
from torchkf.models.noise import StoredNoise, known_values, stored_tensor
from torchkf.models.per_step import PerStep
from torchkf.models.processes import Process
from torchkf.models.schedule import used_entries

MAPS = ("transition", "observation")
NOISES = ("process_noise", "observation_noise")
TENSORS = ("control", "transition_offset", "observation_offset")
STORED = (*MAPS, *NOISES, *TENSORS, "noise_cross_cov")
MANIFOLDS = ("state_manifold", "observation_manifold")
NAMES = (*STORED, *MANIFOLDS, "state_bounds")
# What a single call may replace.
OF_PREDICTION = ("transition", "process_noise", "transition_offset")
OF_UPDATE = ("observation", "observation_noise", "observation_offset", "observation_manifold", "noise_cross_cov")


class Parts:
    """Plain attributes, which are far quicker to read and to replace than a module's."""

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

    def __init__(self, parts: Mapping[str, Any]) -> None:
        self.__dict__.update(parts)

    def given(
        self, parts: Mapping[str, Any], allowed: tuple[str, ...], *, validate: bool, doubts: Doubts | None = None
    ) -> "Parts":
        """These parts, with a call's own in their place. None leaves a part as it is.

        With ``doubts``, the values of those on a device are checked without a wait.
        """
        if not parts:
            return self
        changed = Parts({name: getattr(self, name) for name in NAMES})
        for name, part in parts.items():
            if name not in allowed:
                raise InputError(
                    f"'{name}' is not among the parts of this step ({', '.join(allowed)}){did_you_mean(name, allowed)}"
                )
            if part is not None:
                doubted = doubts is not None and validate and _doubted(name, part, doubts)
                setattr(changed, name, checked_part(name, part, validate=validate and not doubted))
        if isinstance(parts.get("transition"), Process) and parts.get("process_noise") is None:
            changed.process_noise = None
        elif isinstance(self.transition, Process) and changed.process_noise is None and "transition" in allowed:
            changed.process_noise = self.transition
        if not isinstance(changed.observation, StructuredObservation):
            check_noise_given("observation_noise", changed.observation_noise, changed.observation, False)
        elif clashing := [name for name in OF_UPDATE[1:] if parts.get(name) is not None]:
            raise InputError(f"{clashing[0]} cannot be used with a structured observation")
        return changed

    def typical(self) -> Tensor | None:
        """A tensor with the precision and the device that the model was given in, if any part tells them."""
        for name in STORED:
            part = getattr(self, name)
            for tensor in (*part.parameters(), *part.buffers()) if isinstance(part, nn.Module) else (part,):
                typed = isinstance(tensor, Tensor) and tensor.ndim and not checks.is_untyped(tensor)
                if typed and (tensor.is_floating_point() or tensor.is_complex()):
                    return tensor
        return None

    def state_size(self) -> int | None:
        """The number of states, if a part tells it."""
        transition, noise = self.transition, self.process_noise
        if isinstance(transition, Process):
            transition = transition.discretise(1.0)[0]
        if isinstance(noise, StoredNoise):
            noise = noise.kind(stored_tensor(noise.values))
        elif is_function(noise) and not any(needs(noise)):
            noise = noise()
        matrices = [
            stored_tensor(part) for part in (transition, self.observation, noise) if isinstance(part, Tensor | PerStep)
        ]
        sizes = [matrix.shape[-1] for matrix in matrices if matrix.ndim > 1]
        if isinstance(noise, Covariance) and noise.values.ndim:
            sizes.append(noise.size)
        if isinstance(self.transition_offset, Tensor):
            sizes += self.transition_offset.shape[-1:]
        if self.state_manifold is not None and not self.state_manifold.only_angles:
            return None
        return max(sizes, default=None)

    def only(self, *names: str) -> "Parts":
        return Parts({name: getattr(self, name) if name in names else None for name in NAMES})

    def uses(self, *inputs: str) -> bool:
        """Whether any part reads one of these per-step inputs."""
        named = {"control"} if self.control is not None else set()
        for name in MAPS + NOISES:
            part = getattr(self, name)
            if isinstance(part, StructuredObservation):
                named.update(needs(part.information).named, needs(part.residuals).named)
            elif is_function(part):
                named.update(needs(part).named)
        if any(name in named for name in inputs):
            return True
        return any(name in needs(part.remember).named for part in self.recurrent_parts() for name in inputs)

    def recurrent_parts(self) -> list[Any]:
        """The outermost modules that define ``remember(memory, update) -> dict``, each once."""
        parts = (self.transition, self.observation, self.process_noise, self.observation_noise)
        found: list[Any] = []
        pending: list[Any] = [part for part in parts if isinstance(part, nn.Module)]
        while pending:
            module = pending.pop(0)
            if not hasattr(type(module), "remember"):
                pending.extend(child for child in module._modules.values() if child is not None)
            elif not any(module is other for other in found):
                found.append(module)
        return found


def is_function(part: object) -> bool:
    return callable(part) and not isinstance(part, PerStep)


def checked_part(name: str, part: Any, *, validate: bool) -> Any:
    """A part that is given to one call. A noise may also be a `torchkf.linalg.Covariance`."""
    if isinstance(part, Covariance) and name.endswith("noise"):
        if validate:
            check = {Dense: checks.check_covariance, Diagonal: checks.check_variance}.get(type(part))
            (check or checks.check_finite)(name, part.values)
        return part
    if name in MANIFOLDS:
        return checked_manifold(name, part)
    part = checks.as_part(name, part)
    check_kind(name, part)
    if validate:
        check_values(name, part)
    return part


def checked_manifold(name: str, manifold: object) -> Manifold | None:
    """None for one that names nothing."""
    if manifold is not None and not isinstance(manifold, Manifold):
        raise InputError(f"{name} must be a Manifold, not {type(manifold).__name__}")
    return None if manifold is None or (manifold.only_angles and not manifold.angles) else manifold


def check_kind(name: str, part: object) -> None:
    if isinstance(part, Tensor) and name.endswith("noise") and part.ndim == 1:
        raise InputError(
            f"{name} has shape {tuple(part.shape)}; expected square matrices, or DiagonalNoise for a vector"
        )
    if isinstance(part, Tensor | PerStep) or (part is None and name not in MAPS):
        return
    if name not in MAPS and not name.endswith("noise") and not isinstance(part, int | float):
        raise InputError(f"{name} must be a tensor, a number or PerStep, not {type(part).__name__}")
    if not (isinstance(part, int | float) or callable(part)):
        raise InputError(f"{name} must be a tensor, PerStep, number, function or module, not {type(part).__name__}")
    if isinstance(part, Process) and name != "transition":
        raise InputError(f"{name} cannot be a {type(part).__name__}: give it as the transition")


def check_noise_given(name: str, noise: object, owner: object, built_in: bool) -> None:
    if built_in and noise is not None:
        raise InputError(f"{name} must be left out: {type(owner).__name__} brings its own noise")
    if not built_in and noise is None:
        raise InputError(f"{name} is missing; give 0.0 for none")


def check_values(name: str, part: object) -> None:
    noise = name.endswith("noise")
    if isinstance(part, int | float) and (not abs(part) < float("inf") or (noise and part < 0)):
        raise InputError(f"{name} is {part}; expected a finite number, and for a variance not a negative one")
    if isinstance(part, StoredNoise):
        (checks.check_variance if part.kind is Diagonal else checks.check_finite)(name, known_values(part.values))
    elif isinstance(part, Tensor | PerStep):
        tensor = known_values(part)
        covariance = checks.check_variance if tensor.ndim == 1 else checks.check_covariance
        (covariance if noise else checks.check_finite)(name, tensor)


def _doubted(name: str, part: object, doubts: Doubts) -> bool:
    """Whether this is a device's tensor, whose checks have been left to the doubts."""
    if isinstance(part, StoredNoise) and isinstance(part.values, Tensor):
        part = part.kind(part.values)
    values = part.values if isinstance(part, Covariance) else part
    if not isinstance(values, Tensor) or values.is_cpu or not (values.is_floating_point() or values.is_complex()):
        return False
    finite, noise = values.isfinite().all(), name.endswith("noise")
    doubts.refuse(finite.logical_not(), f"{name} holds NaN or infinity at some step; expected finite values")
    if noise and (isinstance(part, Diagonal) or values.ndim < 2):
        doubts.refuse((values.real < 0) | (values != values.real), f"{name} holds a negative variance at some step")
    elif noise and isinstance(part, Tensor | Dense) and values.shape[-1] == values.shape[-2]:
        doubts.refuse(checks.is_asymmetric(values), f"{name} is not symmetric at some step")
        doubts.refuse(checks.is_indefinite(values), f"{name} is not positive semi-definite at some step")
    return True


def without_unused(parts: Mapping[str, Any], y: Tensor, *, wait: bool = True) -> Mapping[str, Any]:
    """An update's own parts, with zero for each NaN that belongs to a missing entry of ``y``."""
    if wait and checks.is_finite(y):
        return parts

    def cleared(name: str, part: Any) -> Any:
        if isinstance(part, Diagonal):
            return Diagonal(zeroed(name, part.values, 1))
        part, event_ndim = checks.as_part(name, part), 1 if name.endswith("offset") else 2
        return zeroed(name, part, event_ndim) if isinstance(part, Tensor) else part

    def zeroed(name: str, part: Tensor, event_ndim: int) -> Tensor:
        if part.ndim < event_ndim or ((wait or part.device != y.device) and checks.is_finite(part)):
            return part
        return torch.where(part.isnan() & used_entries(name, part, event_ndim, y).logical_not(), 0, part)

    return {name: cleared(name, part) for name, part in parts.items()}
