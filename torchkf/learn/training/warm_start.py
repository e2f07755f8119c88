"""Fitting a model's maps straight to the true states, before any filtering."""

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError
from torchkf.learn.datasets.sequences import Sequences
from torchkf.learn.estimators.optimise import minimise
from torchkf.linalg.basics import abs2
from torchkf.models import StateSpaceModel
from torchkf.models.bound import Evolution, Measurement
from torchkf.models.gaussian import Gaussian
from torchkf.models.manifold import difference
from torchkf.models.maps import Map
from torchkf.models.schedule import Schedule

_MAX_SAMPLES = 8192


def warm_start(model: StateSpaceModel, data: Sequences, iterations: int) -> None:
    """Regress each next state on the state, and each observation on the state, by L-BFGS.

    No filter runs and no observation noise blurs the transition's targets, so this is far cheaper than training
    through the filter, which is then left with little more than the noise levels to find.
    """
    if data.x is None:
        raise InputError("warm_start needs the true states x")
    before, after = data.x[..., :-1, :], data.x[..., 1:, :]
    for name, target in (("transition", after), ("observation", data.y[..., :-1, :])):
        part = getattr(model, name)
        parameters = [p for p in (part.parameters() if isinstance(part, nn.Module) else [part]) if _is_trained(p)]
        if parameters and not hasattr(part, "remember"):
            usable = before.isfinite().all(-1) & target.isfinite().any(-1)
            if not usable.any():
                raise InputError("warm_start needs steps at which the whole of x is known")
            _regress(model, name, parameters, data, _thinned(usable), target, iterations)


def _is_trained(value: object) -> bool:
    return isinstance(value, nn.Parameter) and value.requires_grad


def _thinned(usable: Tensor) -> tuple[Tensor, ...]:
    """The same random subset in every process."""
    places = usable.nonzero()
    return places[torch.randperm(len(places), generator=torch.Generator().manual_seed(0))[:_MAX_SAMPLES]].unbind(-1)


def _regress(
    model: StateSpaceModel,
    name: str,
    parameters: list[Tensor],
    data: Sequences,
    where: tuple[Tensor, ...],
    target: Tensor,
    iterations: int,
) -> None:
    assert data.x is not None
    device, shape = parameters[0].device, data.x.shape[:-1]
    x, target = data.x[where].to(device), target[where].to(device)
    times = None if data.times is None else data.times.expand(shape)
    time, dt = (None, None) if times is None else (times[where], times.diff(dim=-1)[where])
    control = None if data.controls is None else data.controls.expand(*shape, -1)[where].to(device)
    schedule, present = Schedule.of_step(x, None, time, dt, control), target.isfinite()
    manifold = model.observation_manifold if name == "observation" else model.state_manifold

    def bound() -> Map:
        if name == "observation":
            return Measurement(model, schedule, x.shape[-1], target, target.shape[-1]).map.at(None, {})
        return Evolution(model, schedule, x).at(None, Gaussian.from_variance(x, 0.0), factored=False)[0]

    def squares() -> Tensor:
        return abs2(difference(manifold, target, bound()(x), present)[0]).mean(0)

    with torch.no_grad():
        start = squares()
    if start.any():
        # Entries count by their starting errors, whatever their units; the logarithm keeps the gradient's scale.
        weights = torch.where(start > 0, 1 / start, 0)
        minimise(lambda: (weights * squares()).sum().log(), parameters, iterations=iterations, tolerance=1e-7)
