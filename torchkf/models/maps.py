"""One step's transition or observation as a map of the state, with its Jacobian."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import as_matrix, joint_shape, matvec, per_matrix, with_batch
from torchkf.linalg.tracing import has_values, on_host
from torchkf.models import checks
from torchkf.models.calls import named_inputs, needs
from torchkf.models.jacobians import by_columns, by_rows
from torchkf.models.manifold import Manifold, tangent_maps
from torchkf.models.vigilance import CallWatch, misses_slope

_LAST_AXIS = "it must act on the last axis alone: write x @ F.T, x[..., 0] and x.sum(-1, keepdim=True)"
_CLOCKS = "each sequence has its own times, so dt and time are (..., 1): use them with x[..., :1], or take dt[..., 0]"


class AffineMap(NamedTuple):
    """``matrix @ x + offset``. A matrix with no dimensions is a multiple of the identity."""

    matrix: Tensor
    offset: Tensor | None

    def __call__(self, state: Tensor) -> Tensor:
        value = matvec(self.matrix, state.to(self.matrix.dtype))
        return value if self.offset is None else value + self.offset

    def linearise(self, state: Tensor) -> tuple[Tensor, Tensor]:
        return self(state), self.matrix


class FunctionMap(NamedTuple):
    """A user's function of the state, with this step's other inputs filled in, plus an offset."""

    name: str
    function: Callable[..., Tensor]
    inputs: Mapping[str, Any]
    offset: Tensor | None
    like: Tensor  # has the dtype of the result
    size: int | None
    examined: bool = False  # whether values may be read at this step, to see that it keeps the sequences apart

    def __call__(self, state: Tensor, watches: list[CallWatch] | None = None) -> Tensor:
        inputs = named_inputs(self.name, needs(self.function), self.inputs)
        clocks = [key for key in ("dt", "time") if key in inputs and inputs[key].ndim]
        for key in clocks:  # with as many axes as the state, one that meets a single entry of it adds an axis
            state = with_batch(state, joint_shape(state.shape[:-1], inputs[key].shape[:-1]), 1)
            inputs[key] = inputs[key].reshape((1,) * (state.ndim - inputs[key].ndim) + inputs[key].shape)
        try:
            value = self._watched(state, inputs, watches)
        except (RuntimeError, IndexError) as error:
            if watches and watches[-1].exit == "NumPy":
                raise InputError(self._left_autograd("NumPy")) from error
            if watches and "inference tensor" in str(error):  # forward mode cannot even enter it
                raise InputError(self._left_autograd("inference_mode")) from error
            hint = _CLOCKS if clocks else _LAST_AXIS
            error.add_note(f"{self.name} was called on states of shape {tuple(state.shape)}; {hint}")
            raise
        label = f"the result of {self.name}"
        value = checks.conform(label, checks.as_float_tensor(label, value), self.like, "its data")
        checks.check_shape(label, value, "m" if self.size is None else self.size)
        crossed = any(value.shape[:-1] == (*inputs[key].shape[:1], *value.shape[1:-1]) for key in clocks)
        if value.ndim < state.ndim or (value.ndim == state.ndim + 1 and crossed):
            hint = _CLOCKS if value.ndim > state.ndim else _LAST_AXIS
            raise InputError(f"{self.name} turned shape {tuple(state.shape)} into {tuple(value.shape)}; {hint}")
        return value if self.offset is None else value + self.offset

    def _watched(self, state: Tensor, inputs: Mapping[str, Any], watches: list[CallWatch] | None) -> Tensor:
        if watches is None:
            return self.function(state, **inputs)
        watches.append(watch := CallWatch(state))
        with watch:
            value = self.function(state, **inputs)
        self._refuse_mixing(watch.across)
        return value

    def _refuse_mixing(self, seen: bool) -> None:
        if seen:
            raise InputError(f"{self.name} mixes the states of a batch of sequences or sample points; {_LAST_AXIS}")

    def at_points(self, points: Tensor, alone: Tensor, answer: Tensor) -> Tensor:
        """The values at ``points`` (p, ..., n), held against the ``answer`` for a `lone_state` of the last of them."""
        if not self.examined:
            return self(points)
        values = self(points.clone(), [])
        first = (0,) * (answer.ndim - 1)
        scale = values.detach().abs().amax(0)[first]
        if ((answer[first] - values[-1][first]).abs() > torch.finfo(scale.dtype).eps ** 0.4 * scale).any():
            with torch.no_grad():  # one that draws random numbers or counts its calls differs for another reason
                calls = [(alone, answer), (points, values)] * 5
                self._refuse_mixing(all(torch.equal(self(states.clone()), result) for states, result in calls))
        return values

    def linearise(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The value (..., m) and Jacobian (..., m, n): the function's own ``jacobian`` if it has one."""
        own = getattr(self.function, "jacobian", None)
        if own is not None:
            value, label = self(state, [] if self.examined else None), f"the Jacobian of {self.name}"
            jacobian = own(state, **named_inputs(label, needs(own), self.inputs))
            checks.check_shape(label, jacobian, value.shape[-1], state.shape[-1])
            return value, checks.conform(label, jacobian, self.like, "its data")
        watches: list[CallWatch] | None = None if torch.compiler.is_compiling() else []
        mixing = self._refuse_mixing if self.examined else None
        # Reverse mode is the quicker on a CPU while the rows are few. A device takes all columns at once.
        many = not state.is_cpu or (self.size or 0) > 2 * state.shape[-1]
        if many or self.like.is_complex() or torch.compiler.is_exporting():
            value, jacobian, along_imaginary = by_columns(lambda x: self(x, watches), state, mixing)
            jacobian = self._holomorphic(jacobian, along_imaginary) if state.is_complex() else jacobian
        else:
            value, jacobian = by_rows(lambda x: self(x, watches), state, mixing)
        if watches and (way := watches[-1].exit):
            if not has_values(state):  # as under torch.func, where it cannot be seen whether that does harm
                warnings.warn(self._left_autograd(way), RuntimeWarning, stacklevel=2)
            elif misses_slope(self.__call__, state.detach(), value, jacobian):
                raise InputError(self._left_autograd(way))
        return value, jacobian

    def _left_autograd(self, way: str) -> str:
        return (
            f"{self.name} leaves autograd through {way}, which hides its Jacobian: build the result with "
            "torch.stack and torch's functions, give it a jacobian method, or use UnscentedKalmanFilter"
        )

    def _holomorphic(self, along_real: Tensor, along_imaginary: Tensor) -> Tensor:
        """The complex derivative. Where there is none and that cannot be seen, NaN, which the call reports later."""
        mismatch = (along_imaginary - 1j * along_real).detach().abs().amax((-2, -1))
        failed = mismatch > torch.finfo(mismatch.dtype).eps ** 0.5 * along_real.detach().abs().amax((-2, -1))
        if not (self.examined or on_host(failed)):
            return along_real.masked_fill(per_matrix(failed), torch.nan)
        if failed.any():
            raise InputError(
                f"{self.name} has no complex derivative (it uses abs, conj or real): "
                "hold the real and imaginary parts in a real state"
            )
        return along_real


def lone_state(point: Tensor, mean: Tensor) -> Tensor:
    """``point`` for the first sequence and ``mean`` for the others, so that only the first has stayed the same."""
    first = torch.arange(point.numel(), device=point.device).reshape(point.shape) < point.shape[-1]
    return torch.where(first, point, mean).detach()


class CurvedMap(NamedTuple):
    """A map from or to a manifold. Its Jacobian takes deviations to deviations."""

    name: str
    inner: AffineMap | FunctionMap
    source: Manifold | None
    target: Manifold | None

    def __call__(self, state: Tensor) -> Tensor:
        return self.inner(state)

    def linearise(self, state: Tensor) -> tuple[Tensor, Tensor]:
        value, jacobian = self.inner.linearise(state)
        jacobian = as_matrix(jacobian, state.shape[-1])
        if self.source is not None and not self.source.only_angles:
            jacobian = jacobian @ tangent_maps(self.source, state)[0].to(jacobian.dtype)
        if self.target is not None and not self.target.only_angles:
            jacobian = tangent_maps(self.target, value)[1] @ jacobian
        return value, jacobian


Map = AffineMap | FunctionMap | CurvedMap
