"""Physics plus a learned correction."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.linalg.basics import as_matrix
from torchkf.models.learnable.network import CorrectionNetwork, checked_columns, with_controls
from torchkf.models.maps import AffineMap, FunctionMap, Map
from torchkf.models.per_step import PerStep, store
from torchkf.models.processes import Process
from torchkf.models.state_space import Part, is_function


class Residual(nn.Module):
    """``physics(x) + network(x)`` for a real state (..., n), as a model's transition or observation.

    Args:
        physics: A matrix, a number, or a function or module, as `StateSpaceModel` takes them.
        network: Has n inputs, and as many outputs as ``physics``: complex ones if those are complex.
            Any further inputs are the step's controls, which is also the way to give it side features.
        controls: The columns of the controls that the network takes after the state; by default all or none,
            whichever fits.

    Example:
        >>> import torch
        >>> from torchkf.models.learnable import CorrectionNetwork, Residual
        >>> step = Residual(0.5, CorrectionNetwork(2, 1))  # one state and one control
        >>> step(torch.tensor([4.0]), control=torch.tensor([1.0])).item()
        2.0
    """

    physics: Any

    def __init__(self, physics: Part, network: CorrectionNetwork, *, controls: Sequence[int] | None = None) -> None:
        super().__init__()
        if isinstance(physics, PerStep | Process) or hasattr(physics, "remember"):
            raise InputError(f"physics must be a matrix, a number or a function of x, not a {type(physics).__name__}")
        store(self, "physics", physics)
        self.network, self.columns = network, checked_columns(controls)

    def forward(
        self,
        x: Tensor,
        *,
        dt: Tensor | None = None,
        time: Tensor | None = None,
        control: Tensor | None = None,
        step: int | None = None,
    ) -> Tensor:
        value = self._bound(x, {"dt": dt, "time": time, "control": control, "step": step})(x)
        return _add(value, self.network(with_controls(self.network, x, control, self.columns)), -1)

    def jacobian(
        self,
        x: Tensor,
        *,
        dt: Tensor | None = None,
        time: Tensor | None = None,
        control: Tensor | None = None,
        step: int | None = None,
    ) -> Tensor:
        """The derivative (..., m, n). That of the physics is its own ``jacobian`` if it has one, or autograd's."""
        physics = self._bound(x, {"dt": dt, "time": time, "control": control, "step": step})
        slope = self.network.jacobian(with_controls(self.network, x, control, self.columns))[..., : x.shape[-1]]
        return _add(as_matrix(physics.linearise(x)[1], x.shape[-1]), slope, -2)

    def _bound(self, x: Tensor, inputs: Mapping[str, Any]) -> Map:
        if not is_function(self.physics):
            matrix = self.physics if isinstance(self.physics, Tensor) else x.new_full((), self.physics)
            return AffineMap(matrix, None)
        like = x.to(x.dtype.to_complex()) if self.network.complex_outputs else x
        return FunctionMap("physics", self.physics, inputs, None, like, None)


def _add(value: Tensor, correction: Tensor, axis: int) -> Tensor:
    if correction.shape[axis] != value.shape[axis]:
        raise InputError(f"the network has {correction.shape[axis]} outputs; the physics has {value.shape[axis]}")
    return value + correction
