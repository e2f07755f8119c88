"""Parts of a model that vary in time."""

import numpy as np
from torch import Tensor, nn

from torchkf.linalg.tracing import has_values
from torchkf.models import checks


def store(module: nn.Module, name: str, value: object, label: str | None = None) -> None:
    """Attach a value so that ``.to()`` and ``state_dict()`` see it: tensors as buffers, parameters as parameters."""
    if isinstance(value, Tensor | np.ndarray):
        value = checks.as_tensor(label or name, value)
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


class PerStep(nn.Module):
    """Marks a part as varying in time: matrices (..., T, a, b), or vectors (..., T, a).

    Entry t of a transition part takes step t to t + 1, so T - 1 entries are enough. Without this
    mark a leading dimension is always a batch dimension. An entry that no step uses may be NaN: in
    the row of a missing observation, after the last step, or past the end of a sequence.

    Example:
        >>> import torchkf
        >>> regressor = torchkf.PerStep([[None], [1], [2]])
        >>> model = torchkf.StateSpaceModel(1, 1, 1, 1, observation_offset=regressor)
        >>> torchkf.KalmanFilter(model)([None, 2, 4], torchkf.Gaussian(0, 1)).mean.flatten()
        tensor([0.0000, 0.6667, 1.5000], dtype=torch.float64)
    """

    values: Tensor
    has_gaps = False

    def __init__(self, tensor: Tensor) -> None:
        super().__init__()
        store(self, "values", checks.as_tensor("PerStep's tensor", tensor))
        self.has_gaps = has_values(self.values) and not checks.is_finite(self.values)

    def extra_repr(self) -> str:
        return f"shape={tuple(self.values.shape)}"
