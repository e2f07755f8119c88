"""A model's parts as one call sees them, with any that the call replaces."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torchkf._support.errors import InputError, did_you_mean
from torchkf.linalg.covariance import Covariance, Dense, Diagonal
from torchkf.models import checks
from torchkf.models.calls import needs
from torchkf.models.information import StructuredObservation
from torchkf.models.noise import StoredNoise, stored_tensor
from torchkf.models.per_step import PerStep
from torchkf.models.processes import Process

MAPS = ("transition", "observation")
NOISES = ("process_noise", "observation_noise")
TENSORS = ("control", "transition_offset", "observation_offset")
NAMES = MAPS + NOISES + TENSORS
# What a single call may replace.
OF_PREDICTION = ("transition", "process_noise", "transition_offset")
OF_UPDATE = ("observation", "observation_noise", "observation_offset")


class Parts:
    """Plain attributes, which are far quicker to read and to replace than a module's."""

    transition: Any
    observation: Any
    process_noise: Any
    observation_noise: Any
    control: Any
    transition_offset: Any
    observation_offset: Any

    def __init__(self, parts: Mapping[str, Any]) -> None:
        for name in NAMES:
            setattr(self, name, parts[name])

    def given(self, parts: Mapping[str, Any], allowed: tuple[str, ...], *, validate: bool) -> "Parts":
        """These parts, with a call's own in their place. None leaves a part as it is."""
        if not parts:
            return self
        changed = Parts({name: getattr(self, name) for name in NAMES})
        for name, part in parts.items():
            if name not in allowed:
                raise InputError(
                    f"'{name}' is not among the parts of this step ({', '.join(allowed)}){did_you_mean(name, allowed)}"
                )
            if part is not None:
                setattr(changed, name, checked_part(name, part, validate=validate))
        if isinstance(parts.get("transition"), Process) and parts.get("process_noise") is None:
            changed.process_noise = None
        elif isinstance(self.transition, Process) and changed.process_noise is None and "transition" in allowed:
            changed.process_noise = self.transition
        if not isinstance(changed.observation, StructuredObservation):
            check_noise_given("observation_noise", changed.observation_noise, changed.observation, False)
        elif any(parts.get(name) is not None for name in ("observation_noise", "observation_offset")):
            raise InputError(f"{type(changed.observation).__name__} brings its own noise, and takes no offset")
        return changed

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
    part = checks.as_part(name, part)
    check_kind(name, part)
    if validate:
        check_values(name, part)
    return part


def check_kind(name: str, part: object) -> None:
    if isinstance(part, Tensor) and name.endswith("noise") and part.ndim == 1:
        raise InputError(
            f"{name} has shape {tuple(part.shape)}; expected square matrices, or DiagonalNoise for a vector"
        )
    if isinstance(part, Tensor | PerStep) or (part is None and name not in MAPS):
        return
    if name in TENSORS:
        raise InputError(f"{name} must be a tensor or PerStep, not {type(part).__name__}")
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
        (checks.check_variance if part.kind is Diagonal else checks.check_finite)(name, stored_tensor(part.values))
    elif isinstance(part, Tensor | PerStep):
        (checks.check_covariance if noise else checks.check_finite)(name, stored_tensor(part))
