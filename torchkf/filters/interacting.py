"""Interacting multiple models (Blom and Bar-Shalom 1988): filters that share their beliefs at every step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchkf._support.errors import InputError, NumericalError
from torchkf.filters.arguments import Inputs, admitted
from torchkf.filters.base import Filter
from torchkf.filters.choice import starting_form
from torchkf.filters.ensemble import EnsembleKalmanFilter
from torchkf.filters.forms import SQUARE_ROOT, STANDARD
from torchkf.filters.kalman import ExtendedKalmanFilter
from torchkf.filters.mixture import MemberFilter, Mixture, joint_manifold, mixture_where, moments_of
from torchkf.filters.passes import begin
from torchkf.filters.readings import Readings
from torchkf.filters.stepper import Stepper
from torchkf.linalg.basics import stack_steps, with_batch
from torchkf.linalg.precision import in_full_precision
from torchkf.linalg.tracing import has_values
from torchkf.models import checks
from torchkf.models.gaussian import Gaussian, stack_beliefs, symmetrised
from torchkf.models.per_step import store
from torchkf.models.state_space import StateSpaceModel
from torchkf.models.update import Update


class InteractingResult(NamedTuple):
    """What `InteractingModels` gives for a sequence."""

    states: Gaussian  # (..., T, n): the mixture's moments at each step
    probabilities: Tensor  # (..., T, k): of each model, given the data so far
    log_likelihood: Tensor  # (...)
    final: Mixture  # at the last step, to go on from

    @property
    def mean(self) -> Tensor:
        """(..., T, n)."""
        return self.states.mean

    @property
    def cov(self) -> Tensor:
        """(..., T, n, n)."""
        return self.states.cov

    @property
    def variance(self) -> Tensor:
        """(..., T, n)."""
        return self.states.variance


class InteractingModels(nn.Module):
    """Tracks a system that switches between k models, such as straight flight and a turn.

    The prior describes the whole state. A model with fewer states takes the first ones, or those that ``states``
    names, and holds the others at zero: constant velocity beside constant acceleration has no acceleration.

    Args:
        models: Filters, or models, each of which then gets an `ExtendedKalmanFilter`.
        switching: (..., k, k). Entry [i, j] is the probability of a step from model i to model j. An
            ``nn.Parameter`` stays valid in training, as its rows are made positive and normalised at each use.
        probabilities: (..., k), of the models at the first observation, before it is seen. Equal by default.
        states: For each model, the indices of its states in the whole state.
        learnable: Hold the logarithms of ``switching`` as the parameter ``logits``. Its zeros stay zero.

    Raises:
        InputError: The shapes do not fit, or probabilities are negative or do not sum to one.

    Example:
        >>> import torchkf
        >>> slow, fast = (torchkf.StateSpaceModel(1, 1, noise, 1) for noise in (0.01, 4))
        >>> imm = torchkf.InteractingModels([slow, fast], [[0.9, 0.1], [0.1, 0.9]])
        >>> imm([0, 0, 5], torchkf.Gaussian(0, 1)).probabilities[-1]
        tensor([0.0034, 0.9966], dtype=torch.float64)
    """

    given: Tensor
    probabilities: Tensor

    def __init__(
        self,
        models: Sequence[Filter | StateSpaceModel],
        switching: Tensor,
        probabilities: Tensor | None = None,
        *,
        states: Sequence[Sequence[int]] | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        filters = [ExtendedKalmanFilter(each) if isinstance(each, StateSpaceModel) else each for each in models]
        if not filters or not all(isinstance(each, Filter) for each in filters):
            raise InputError("models must be a list of one or more filters or StateSpaceModels")
        if any(isinstance(each, EnsembleKalmanFilter) or each.model.noise_cross_cov is not None for each in filters):
            raise InputError("interacting models mix covariances, and so take no ensemble and no noise_cross_cov")
        self.filters, k = nn.ModuleList(filters), len(filters)
        store(self, "given", _distribution("switching", switching, k, k))
        store(
            self,
            "probabilities",
            _distribution("probabilities", [1 / k] * k if probabilities is None else probabilities, k),
        )
        self.logits = nn.Parameter(self.given.detach().masked_fill(self.given == 0, 1).log()) if learnable else None
        if states is not None and len(states) != k:
            raise InputError(f"states has {len(states)} lists of indices; expected one for each of the {k} models")
        self.states = None if states is None else [checks.check_indices("states", each) for each in states]

    @property
    def switching(self) -> Tensor:
        """The switching probabilities (..., k, k) as they are now."""
        if self.logits is not None:
            return self.logits.masked_fill(self.given == 0, -torch.inf).softmax(-1)
        return _normalised(self.given)

    @in_full_precision
    def forward(
        self, y: Any, prior: Gaussian | Mixture, *, times: Any = None, controls: Any = None, lengths: Any = None
    ) -> InteractingResult:
        """Filter a sequence. The arguments are those of `Filter.forward`; the prior may also be a `Mixture`.

        Returns:
            ``mean`` (..., T, n), ``cov``, ``probabilities`` (..., T, k), ``log_likelihood`` and ``final``.

        Raises:
            NumericalError: A model's filter broke down.
        """
        mixture = self._mixture(prior, y)
        members = self._members(mixture)
        steppers, readings = self._begin(members, mixture, y, Inputs(times, controls, lengths))
        merged, probabilities, terms, starting, look = [], [], [], True, 0
        for step, (item, parts) in enumerate(readings):
            reading, before = readings.reading(item, step), mixture
            if step:
                mixture = self._mixed(mixture)
                pairs = zip(members, steppers, mixture.beliefs, strict=True)
                beliefs = [
                    member.whole(stepper.predict(member.own(each), step - 1).belief) for member, stepper, each in pairs
                ]
                mixture = mixture._replace(beliefs=tuple(beliefs))
            priors = [member.own(each) for member, each in zip(members, mixture.beliefs, strict=True)]
            for stepper in steppers:
                stepper.replace(parts, y=item)
            if starting and step >= look:  # as in a filter's own pass, factors carry a wide start
                look = 2 * step if steppers[0].patient and item is not None else 0
                wide = _choose_forms(members, steppers, priors, item, step, look_ahead=step + 1 < (readings.steps or 0))
                starting = item is None or (wide and step < 2 * mixture.beliefs[0].spread.size)
            updates = [stepper.assimilate(each, reading, step) for stepper, each in zip(steppers, priors, strict=True)]
            mixture, term = _weighed(members, mixture, updates, fresh=not step)
            if readings.active is not None and step:
                mixture = mixture_where(readings.active.select(-1, step), mixture, before)
            merged.append(mixture.merged)
            probabilities.append(mixture.probabilities)
            terms.append(term)
        if not terms:
            raise InputError("y is empty; expected at least one step")
        for stepper in steppers:
            stepper.schedule.settle()
        total, states = stack_steps(terms, 0).sum(-1), stack_beliefs(merged)
        if any(member.filter.validate for member in members) and has_values(total) and not checks.is_finite(total):
            raise NumericalError("a model's filter broke down or overflowed: try it alone, or with form='sqrt'")
        batch = states.mean.shape[:-2]
        return InteractingResult(
            states, with_batch(stack_steps(probabilities, 1), batch, 2), with_batch(total, batch, 0), mixture
        )

    @in_full_precision
    def predict(self, belief: Gaussian | Mixture, **inputs: Any) -> Mixture:
        """Mix the models' beliefs, and take each a step on. The keywords are those of `Filter.predict`."""
        mixture = self._mixed(self._mixture(belief))
        members = self._members(mixture)
        triples = zip(members, mixture.beliefs, _shared_out(members, inputs), strict=True)
        beliefs = [member.whole(member.filter.predict(member.own(each), **own)) for member, each, own in triples]
        return mixture._replace(beliefs=tuple(beliefs))

    @in_full_precision
    def update(self, belief: Gaussian | Mixture, y: Any, **inputs: Any) -> Mixture:
        """Update every model, and weigh them by how well they foresaw ``y``. The keywords are `Filter.update`'s."""
        mixture = self._mixture(belief, y)
        members = self._members(mixture)
        triples = zip(members, mixture.beliefs, _shared_out(members, inputs), strict=True)
        updates = [member.filter.assimilate(member.own(each), y, **own) for member, each, own in triples]
        return _weighed(members, mixture, updates, fresh=True)[0]

    def _mixture(self, belief: Gaussian | Mixture, y: Any = None) -> Mixture:
        if isinstance(belief, Mixture):
            if len(belief.beliefs) != len(self.filters):
                raise InputError(f"the mixture has {len(belief.beliefs)} beliefs; expected {len(self.filters)}")
            return belief
        filters: list[Any] = list(self.filters)
        belief = symmetrised(admitted("prior", belief, y, filters[0].model))
        if belief.flat is not None:
            raise InputError("models cannot be weighed against each other under a diffuse prior: give a finite one")
        return Mixture((belief,) * len(filters), _log(_normalised(self.probabilities).to(belief.mean.real)))

    def _members(self, mixture: Mixture) -> list[MemberFilter]:
        filters: list[Any] = list(self.filters)
        whole, n = mixture.beliefs[0], mixture.beliefs[0].mean.shape[-1]
        chosen = self.states or [tuple(range(each.model.parts().state_size() or n)) for each in filters]
        indices = [checks.check_indices("a model's states, which the prior must span,", each, n) for each in chosen]
        if len({index for each in indices for index in each}) < n:
            raise InputError(f"the prior has {n} states, and some of them belong to no model")
        members = [MemberFilter(each, own, whole) for each, own in zip(filters, indices, strict=True)]
        manifold = joint_manifold(members)
        for member in members:
            member.manifold = manifold
        return members

    def _begin(
        self, members: list[MemberFilter], mixture: Mixture, y: Any, inputs: Inputs
    ) -> tuple[list[Stepper], Readings]:
        steppers = []
        shares = _shared_out(members, {"time": inputs.times, "control": inputs.controls})
        for member, belief, own in zip(members, mixture.beliefs, shares, strict=True):
            given = inputs._replace(times=own.get("time"), controls=own.get("control"))
            stepper, readings, _ = begin(member.filter, y, member.own(belief), given)
            steppers.append(stepper)
        return steppers, readings

    def _mixed(self, mixture: Mixture) -> Mixture:
        """Each model's belief about the last step, given that it is the model of the next."""
        joint = mixture.log_probabilities.unsqueeze(-1) + _log(self.switching.to(mixture.log_probabilities))
        weights = joint.softmax(-2).unbind(-1)
        beliefs = [
            moments_of(mixture.beliefs, each).with_memory(own.memory)
            for each, own in zip(weights, mixture.beliefs, strict=True)
        ]
        return Mixture(tuple(beliefs), joint.logsumexp(-2))


def _choose_forms(
    members: list[MemberFilter], steppers: list[Stepper], priors: list[Gaussian], y: Any, step: int, *, look_ahead: bool
) -> bool:
    """Set each filter's form, and say whether any belief is so wide that all the default forms hold factors."""
    triples = zip(members, steppers, priors, strict=True)
    wide = any(
        starting_form(stepper, member.filter._form(), each, y, step, look_ahead=look_ahead)[1]
        for member, stepper, each in triples
    )
    for member, stepper in zip(members, steppers, strict=True):
        stepper.form = member.filter._form() or (SQUARE_ROOT if wide else STANDARD)
    return wide


def _shared_out(members: list[MemberFilter], inputs: dict[str, Any]) -> list[dict[str, Any]]:
    """For each model, the inputs without the times and controls that only others read."""
    shares = [dict(inputs) for _ in members]
    for names in (("dt", "time"), ("control",)):
        readers = [member.filter.model.uses(*names) for member in members]
        for share, reads in zip(shares, readers, strict=True):
            for name in names if any(readers) and not reads else ():
                share.pop(name, None)
    return shares


def _weighed(
    members: list[MemberFilter], mixture: Mixture, updates: list[Update], *, fresh: bool
) -> tuple[Mixture, Tensor]:
    """The mixture after its models' updates, and the log-likelihood. ``fresh``: no prediction came before."""
    triples = zip(members, updates, mixture.beliefs, strict=True)
    beliefs = tuple(member.whole(update.belief, before if fresh else None) for member, update, before in triples)
    joint = mixture.log_probabilities + stack_steps([update.log_likelihood for update in updates], 0)
    return Mixture(beliefs, joint.log_softmax(-1)), joint.logsumexp(-1)


def _distribution(name: str, values: Any, *shape: int) -> Tensor:
    tensor = checks.as_tensor(name, values)
    checks.check_shape(name, tensor, *shape, why=f" for {shape[0]} models")
    checks.check_non_negative(name, tensor)
    if has_values(tensor) and ((tensor.sum(-1) - 1).abs() > 1e-3).any():
        rows = "each row of switching, which leads from one model to all," if len(shape) == 2 else name
        raise InputError(f"{rows} must sum to 1")
    return tensor


def _normalised(weights: Tensor) -> Tensor:
    weights = torch.where(weights < 0, -weights, weights)
    return weights / weights.sum(-1, keepdim=True)


def _log(probabilities: Tensor) -> Tensor:
    """For zero, a number so low that no likelihood makes up for it, and yet finite, as sums and gradients need."""
    never = probabilities == 0
    return probabilities.masked_fill(never, 1).log().masked_fill(never, -(torch.finfo(probabilities.dtype).max ** 0.5))
