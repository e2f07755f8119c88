"""The arguments of a filter's call, checked against its model."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.filters.readings import Readings
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.calls import needs
from torchkf.models.gaussian import Gaussian, in_precision_of
from torchkf.models.parts import OF_PREDICTION, OF_UPDATE, Parts, is_function
from torchkf.models.state_space import StateSpaceModel

Times = Any  # numbers or dates, in a tensor, an array or a list; None if the model takes no time


class Inputs(NamedTuple):
    """What a pass is given besides its data and its prior."""

    times: Times = None
    controls: Any = None
    lengths: Any = None
    extra_noise: Any = None
    step: int | None = None


def admitted(name: str, belief: object, data: object, model: StateSpaceModel) -> Gaussian:
    """The belief. If it has no precision of its own, it takes that of the data, or else of the model."""
    if not isinstance(belief, Gaussian):
        raise InputError(f"{name} must be a Gaussian, not {type(belief).__name__}")
    if not checks.is_untyped(belief.mean):
        return belief
    typical = _typed(data)
    typical = model.parts().typical() if typical is None else typical
    return belief if typical is None else in_precision_of(belief, typical)


def _typed(data: object) -> Tensor | None:
    if isinstance(data, list | tuple):
        return _typed(next((item for item in data if item is not None), None))
    if isinstance(data, dict):
        return _typed(data.get("y"))
    if not isinstance(data, Tensor | np.ndarray) and not hasattr(data, "to_numpy"):
        return None
    tensor = checks.as_tensor("y", data)
    return None if checks.is_untyped(tensor) or not tensor.ndim else tensor


def check_used(parts: Parts, clock: Any, control: Any, own: Parts | None = None, extra_noise: Any = None) -> None:
    """Refuse inputs that nothing reads: neither the call's parts, nor the model's ``own``, nor the extra noise."""
    if clock is None and control is None:
        return

    def read(*names: str) -> bool:
        if parts.uses(*names) or (own is not None and own.uses(*names)):
            return True
        return is_function(extra_noise) and any(name in needs(extra_noise).named for name in names)

    if clock is not None and not read("dt", "time"):
        raise InputError("times were given, but no part of the model takes dt or time: use a continuous-time process")
    if control is not None and not read("control"):
        raise InputError("control inputs were given, but the model has no control matrix and no part takes 'control'")


def controls_used(parts: Parts, controls: Any, readings: Readings) -> Tensor | None:
    """Which steps (..., T) read their control input, if some of those hold NaN."""
    if controls is None or readings.steps is None:
        return None
    controls = checks.as_tensor("controls", controls)
    if not has_values(controls) or checks.is_finite(controls):
        return None
    active = readings.active
    active = torch.ones(readings.steps, dtype=torch.bool, device=readings.state.device) if active is None else active
    used = torch.nn.functional.pad(active, (-1, 1)) & parts.only("control", *OF_PREDICTION).uses("control")
    if parts.only(*OF_UPDATE).uses("control"):
        seen = readings.tensor is None or readings.structured or readings.tensor.isnan().logical_not().any(-1)
        used = used | (active & seen)
    return used
