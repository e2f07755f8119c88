"""An evolution model that reads the filter's history: the learned counterpart of Tasse's (2014) polynomial."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.models import checks
from torchkf.models.learnable.channels import Channels
from torchkf.models.learnable.corrected import CorrectedNoise, CorrectedTransition
from torchkf.models.learnable.history import HistoryNetwork
from torchkf.models.processes import IntegratedRandomWalk
from torchkf.models.state_space import StateSpaceModel

MAX_WIDTH = 1024


class RecurrentEvolution(nn.Module):
    """Corrects the transition and process noise of any number of channels, such as stations or pixels.

    After each update one small recurrent network, shared by all channels, reads how each estimate moved and sets
    that channel's drift, its linear feedback and its noise for the next step. Given the past the model stays
    linear and Gaussian, so likelihoods and smoothing keep their meaning. Untrained, it corrects nothing.

    Args:
        order: 1 if a channel is a value, 2 if it is a value and its rate.
        hidden: Size of each channel's recurrent state.
        rate: If given, channels follow their own random walk (order 1) or integrated random walk (order 2)
            of this rate, in place of the dynamics of the model to which they are attached.
        step: The usual time between observations. If given, corrections shrink or grow with each step's length.
        unit: A typical uncertainty of a value. Without it the network is blind to units, and works in any.
        descriptors: How many fixed numbers describe each channel to the network.
        quantity: A label, such as "tec", by which an application can tell what the model was trained for.

    Example:
        >>> import torch, torchkf
        >>> from torchkf.models.learnable import RecurrentEvolution
        >>> walk = torchkf.StateSpaceModel(1.0, 1.0, 0.1, 1.0)
        >>> y, prior = torch.ones(3, 2), torchkf.Gaussian(torch.zeros(2), 1.0)
        >>> hybrid, twin = (torchkf.KalmanFilter(each) for each in (RecurrentEvolution().attach(walk), walk))
        >>> torch.allclose(hybrid(y, prior).mean, twin(y, prior).mean)
        True
    """

    _unit_step: Tensor
    _powers: Tensor
    _units: Tensor  # of a value and of its rate

    def __init__(
        self,
        *,
        order: int = 1,
        hidden: int = 24,
        rate: float | None = None,
        step: float | None = None,
        unit: float | None = None,
        descriptors: int = 0,
        quantity: str = "",
    ) -> None:
        super().__init__()
        if checks.check_count("order", order, 1) > 2:
            raise InputError(f"order must be 1 or 2, not {order}")
        if max(checks.check_count("hidden", hidden, 1), checks.check_count("descriptors", descriptors, 0)) > MAX_WIDTH:
            raise InputError(f"hidden and descriptors must be at most {MAX_WIDTH}")
        for name, value in (("rate", rate), ("step", step), ("unit", unit)):
            if value is not None:
                checks.check_positive(name, value)
        self.order, self.hidden, self.rate, self.step = order, hidden, rate, step
        self.unit, self.descriptors, self.quantity = unit, descriptors, str(quantity)
        F, Q = IntegratedRandomWalk(rate or 0.0, order=order - 1).discretise(1.0)
        lag = torch.arange(order - 1, -1, -1, dtype=torch.float64)
        powers = torch.stack([(lag[:, None] - lag).clamp_min(0), lag[:, None] + lag + 1])
        units = (unit or 1.0) / (step or 1.0) ** lag.flip(0)
        for name, constant in (("_unit_step", torch.stack([F, Q])), ("_powers", powers), ("_units", units)):
            self.register_buffer(name, constant, persistent=False)
        self.network = HistoryNetwork(order, hidden, descriptors + (0 if unit is None else order))

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments."""
        names = ("order", "hidden", "rate", "step", "unit", "descriptors", "quantity")
        return {name: getattr(self, name) for name in names}

    def own_step(self, like: Tensor, dt: Tensor | None) -> tuple[Tensor, Tensor]:
        """F and Q (..., order, order) of a channel's own process. Each entry is a power of ``dt`` (...)."""
        if dt is None and self.step is None:
            raise InputError("this evolution has a rate of its own, which needs times= (or dt= to predict)")
        length: Any = self.step if dt is None else dt[..., None, None, None]
        F, Q = (self._unit_step.to(like) * length ** self._powers.to(like)).unbind(-3)
        return F, Q

    def context(self, variance: Tensor, descriptors: Tensor | None) -> Tensor:
        """What the network is told (..., channels, k) besides the update, from variances (..., channels, order)."""
        parts, expected = [variance[..., :0]], (variance.shape[-2], self.descriptors)
        if self.descriptors:
            if descriptors is None or descriptors.shape[-2:] != expected:
                raise InputError(f"this evolution needs descriptors of shape {expected}")
            parts.append(descriptors.to(variance).expand(*variance.shape[:-1], -1))
        if self.unit is not None:
            parts.append((variance / self._units.to(variance).square()).log() / 4)
        return torch.cat(parts, -1)

    def attach(
        self,
        model: StateSpaceModel,
        *,
        values: Tensor | Sequence[int] | None = None,
        rates: Tensor | Sequence[int] | None = None,
        basis: Tensor | None = None,
        descriptors: Tensor | None = None,
        pool_batch: bool = False,
    ) -> StateSpaceModel:
        """A new model with this evolution in it, and the same observation. It shares these weights.

        Args:
            model: Any model with a real state.
            values: The states that are channels' values. By default all are, or for order 2 the first half.
            rates: For order 2, the states that are their rates.
            basis: (values, channels), to make each channel a pattern over the values. It needs a ``rate``.
                What the patterns do not span is held constant.
            descriptors: (channels, descriptors). By default they are read from ``prior.memory["descriptors"]``.
            pool_batch: Whether the last batch dimension also runs over channels of one system. Filtering
                independent channels that way is much cheaper than filtering one joint state.

        Raises:
            InputError: The indices do not fit the order or the basis, or the model's state lies on a manifold.
        """
        if model.state_manifold is not None or model.noise_cross_cov is not None:
            raise InputError(
                "a recurrent evolution cannot be attached to a model with state_manifold or noise_cross_cov"
            )
        if (rates is not None) != (values is not None and self.order == 2):
            raise InputError(
                f"an evolution of order {self.order} takes {'values and rates' if self.order == 2 else 'no rates'}"
            )
        indices = [torch.as_tensor(each).flatten() for each in (values, rates) if each is not None]
        if len({len(each) for each in indices} | ({len(basis)} if basis is not None else set())) > 1:
            raise InputError("values, rates and the rows of basis must be equally many")
        if basis is not None and self.rate is None:
            raise InputError("basis needs an evolution with a rate of its own")
        channels = Channels(self.order, torch.cat(indices) if indices else None, basis)
        transition = CorrectedTransition(self, model, channels, descriptors, pool_batch)
        noise = CorrectedNoise(transition)
        return model.replace(transition=transition, process_noise=noise, control=None, transition_offset=None)
