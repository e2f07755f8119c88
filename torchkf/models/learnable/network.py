"""The small network behind every learned correction."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from torchkf._support.errors import InputError
from torchkf._support.memory import check_memory
from torchkf.linalg.tracing import has_values
from torchkf.models import checks

_MAX_LOG_SCALE = 8.0


class CorrectionNetwork(nn.Module):
    """A perceptron with a linear bypass, (..., inputs) -> (..., outputs), that starts at exactly zero.

    It computes in the precision of its weights, and answers in that of its input.

    Args:
        inputs: Size of the input.
        outputs: Size of the output.
        hidden: Widths of the hidden layers; none leaves an affine map.
        centre: Typical input, subtracted first.
        spread: Typical distance of an input from ``centre``.
        size: Typical magnitude of the output.
        complex_outputs: Whether the outputs are complex. The inputs are always real.
    """

    centre: Tensor
    spread: Tensor
    size: Tensor

    def __init__(
        self,
        inputs: int,
        outputs: int,
        *,
        hidden: Sequence[int] = (32,),
        centre: Tensor | Sequence[float] | float = 0.0,
        spread: Tensor | Sequence[float] | float = 1.0,
        size: Tensor | Sequence[float] | float = 1.0,
        complex_outputs: bool = False,
    ) -> None:
        super().__init__()
        for width in (inputs, *hidden, outputs):
            checks.check_count("a layer's width", width, 1)
        weights = sum(a * b for a, b in pairwise([inputs, *hidden, outputs]))
        check_memory(32 * weights, "training this network", "use narrower layers")
        self.register_buffer("centre", _vector("centre", centre, inputs))
        self.register_buffer("spread", _vector("spread", spread, inputs))
        self.register_buffer("size", _vector("size", size, outputs))
        if has_values(self.spread) and not (self.spread > 0).all():
            raise InputError("spread must be positive")
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise([inputs, *hidden]))
        self.complex_outputs = complex_outputs
        width = outputs * (2 if complex_outputs else 1)
        self.bypass = zero_linear(inputs, width)
        self.head = zero_linear(hidden[-1], width, bias=False) if hidden else None

    def forward(self, x: Tensor) -> Tensor:
        z = self._standardised(x)
        out = self.bypass(z)
        if self.head is not None:
            for layer in self.layers:
                z = silu(layer(z))
            out = out + self.head(z)
        return self._joined(out.to(x.dtype), -1) * self.size.to(x.dtype)

    def jacobian(self, x: Tensor) -> Tensor:
        """The derivative (..., outputs, inputs), by the chain rule: several times cheaper than autograd's."""
        J = self.bypass.weight.expand(*x.shape[:-1], -1, -1)
        if self.head is not None:
            z, chain = self._standardised(x), []
            for layer in self.layers:
                before = layer(z)
                gate = torch.sigmoid(before)
                z = before * gate
                chain.append((gate + z * (1 - gate), layer.weight))
            deep: Tensor = self.head.weight
            for slope, weight in reversed(chain):
                deep = (deep * slope[..., None, :]) @ weight
            J = J + deep
        return self._joined(J.to(x.dtype), -2) * (self.size[:, None] / self.spread).to(x.dtype)

    def _standardised(self, x: Tensor) -> Tensor:
        if x.is_complex() or x.shape[-1] != len(self.centre):
            advice = "; pass controls= for the others" if x.shape[-1] < len(self.centre) else ""
            raise InputError(
                f"the network takes {len(self.centre)} real inputs, not {x.shape[-1]} of {x.dtype}{advice}"
            )
        return ((x - self.centre) / self.spread).to(self.centre.dtype)

    def _joined(self, parts: Tensor, axis: int) -> Tensor:
        return torch.complex(*parts.chunk(2, axis)) if self.complex_outputs else parts


def with_controls(
    network: CorrectionNetwork, x: Tensor, control: Tensor | None, columns: Sequence[int] | None
) -> Tensor:
    """A network's whole input: ``x``, then these columns of the control. None means all, if the network has room."""
    spare = len(network.centre) - x.shape[-1]
    if columns is None and (spare <= 0 or control is None):
        return x
    if columns is not None and not columns:
        return x
    if control is None:
        raise InputError("this network takes controls: pass controls= (or control= to a single step)")
    if columns is not None and max(columns) >= control.shape[-1]:
        raise InputError(f"the network takes column {max(columns)} of the controls, which have {control.shape[-1]}")
    side = control if columns is None else control[..., list(columns)]
    if side.shape[-1] != spare:
        raise InputError(
            f"the network has {len(network.centre)} inputs, and is given {x.shape[-1]} of its own and {side.shape[-1]} "
            "controls; choose among those with controls="
        )
    batch = torch.broadcast_shapes(x.shape[:-1], side.shape[:-1])
    return torch.cat([x.expand(*batch, -1), side.to(x.dtype).expand(*batch, -1)], -1)


def checked_columns(controls: Sequence[int] | None) -> tuple[int, ...] | None:
    """The ``controls`` argument of a part that has a network."""
    return None if controls is None else tuple(checks.check_count("a column of controls", each, 0) for each in controls)


def bounded(log_scale: Tensor) -> Tensor:
    """Limit a network's logarithmic output softly, so that its exponential can neither vanish nor overflow."""
    return _MAX_LOG_SCALE * torch.tanh(log_scale / _MAX_LOG_SCALE)


def recur(cell: nn.GRUCell, x: Tensor, hidden: Tensor) -> Tensor:
    """``cell(x, hidden)`` for any batch shape, in plain operations that every transform and device supports."""
    size, hidden = cell.hidden_size, hidden.to(x.dtype)
    new_gates, new = linear(x, cell.weight_ih, cell.bias_ih).split([2 * size, size], -1)
    old_gates, old = linear(hidden, cell.weight_hh, cell.bias_hh).split([2 * size, size], -1)
    reset, keep = torch.sigmoid(new_gates + old_gates).chunk(2, -1)
    return torch.lerp(torch.tanh(new + reset * old), hidden, keep)


def zero_linear(inputs: int, outputs: int, *, bias: bool = True) -> nn.Linear:
    """A last layer that makes its network start as no correction at all."""
    layer = nn.Linear(inputs, outputs, bias=bias)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def _vector(name: str, value: Tensor | Sequence[float] | float, length: int) -> Tensor:
    vector = torch.as_tensor(value, dtype=torch.get_default_dtype())
    if vector.shape not in ((), (length,)):
        raise InputError(f"{name} must be a number or {length} numbers, not of shape {tuple(vector.shape)}")
    checks.check_finite(name, vector)
    return vector.detach().expand(length).clone()
