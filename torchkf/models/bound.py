"""A model's two halves, checked against one call's state and data and ready to be read step by step."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.linalg.basics import as_matrix, matvec
from torchkf.linalg.covariance import Covariance
from torchkf.models import checks
from torchkf.models.bound_noise import MOST_AT_ONCE, BoundNoise, added
from torchkf.models.calls import needs
from torchkf.models.gaussian import Gaussian
from torchkf.models.linear_system import LinearSystem
from torchkf.models.manifold import Manifold, dimension
from torchkf.models.maps import AffineMap, CurvedMap, FunctionMap, Map
from torchkf.models.parts import Parts, is_function
from torchkf.models.per_step import PerStep
from torchkf.models.processes import Process
from torchkf.models.schedule import STATE, Schedule, Track
from torchkf.models.state_space import StateSpaceModel

# A continuous process is discretised for all steps at once while that takes no more numbers than this.
_MAX_DISCRETISED = MOST_AT_ONCE
# Steps that are taken one at a time gain little from being discretised together, unless they are small.
_MOST_FOR_A_STREAM = 1 << 20


class BoundMap:
    """A transition or observation with its offset. ``like`` has the dtype of its result, ``size`` the length."""

    def __init__(
        self,
        name: str,
        part: Any,
        offset: Any,
        schedule: Schedule,
        n: int,
        like: Tensor,
        size: int | None,
        *,
        windowed: bool = True,
        manifolds: tuple[Manifold | None, Manifold | None] = (None, None),
    ) -> None:
        self.name, self.part, self.schedule, self.like, self.size, self.n = name, part, schedule, like, size, n
        self.manifolds = manifolds  # of the state, and of the result
        self.is_flat = manifolds[0] is None and manifolds[1] is None
        self._calls = 0
        between_steps = name == "transition"
        owner = STATE if between_steps else "y"
        why = f" for {n} states" if between_steps else f" for {n} states and y of {size or 'm'} entries"
        self.matrix: Track | None = None
        self.offset: Track | None = None
        if not is_function(part):
            steps = schedule if windowed else schedule.starting_anew()
            self.matrix = steps.track(name, part, 2, like, owner, between_steps=between_steps)
            if self.matrix.values.ndim > 0 or size not in (n, None):
                checks.check_shape(name, self.matrix.values, size or "m", n, why=why)
        if offset is not None:
            self.offset = schedule.track(f"{name}_offset", offset, 1, like, owner, between_steps=between_steps)
            if self.offset.values.ndim == 0:
                self.offset = self.offset.map(lambda number: number.expand(size or 1))
            checks.check_shape(self.offset.name, self.offset.values, size or "m", why=why)

    def at(self, step: int | None, memory: Mapping[str, Tensor], push: Tensor | None = None) -> Map:
        offset = _sum(None if self.offset is None else self.offset.at(step), push)
        if self.matrix is not None:
            return self.placed(AffineMap(self.matrix.at(step), offset))
        inputs = {**self.schedule.inputs(step, needs(self.part).named), "memory": memory}
        # A function is examined at its first call, and where that is free at its 2nd, 4th, 8th and so on.
        self._calls += 1
        due = self._calls == 1 or (self.like.is_cpu and not self._calls & (self._calls - 1))
        examined = due and self.schedule.validate and self.schedule.may_read(self.like)
        return self.placed(FunctionMap(self.name, self.part, inputs, offset, self.like, self.size, examined))

    def placed(self, plain: AffineMap | FunctionMap) -> Map:
        """The map between the manifolds. Whole turns make no difference to a matrix."""
        if self.is_flat:
            return plain
        if isinstance(plain, AffineMap) and all(each is None or each.only_angles for each in self.manifolds):
            return plain
        return CurvedMap(self.name, plain, *self.manifolds)

    def between(self, start: int, stop: int) -> Tensor:
        """The matrices (..., S, size, n)."""
        assert self.matrix is not None
        matrix = self.matrix if self.matrix.values.ndim else self.matrix.map(lambda scale: as_matrix(scale, self.n))
        return matrix.between(start, stop)

    def offset_between(self, start: int, stop: int) -> Tensor | None:
        return None if self.offset is None else self.offset.between(start, stop)

    def batches(self) -> dict[str, tuple[int, ...]]:
        return {track.name: track.batch_shape for track in (self.matrix, self.offset) if track is not None}


class Evolution:
    """How the state moves from one step to the next."""

    def __init__(self, model: StateSpaceModel | Parts, schedule: Schedule, state: Tensor) -> None:
        self.schedule, self.state, n = schedule, state, state.shape[-1]
        transition, noise = model.transition, model.process_noise
        own = schedule.starting_anew()  # for what is counted from this call's first step
        self.process: Process | None = None  # one that is discretised step by step
        self.extra: BoundNoise | None = None  # beside such a process
        from_process = isinstance(transition, Process), noise is None or isinstance(noise, Process)
        if any(from_process):
            F, Q = self._discretise(transition if from_process[0] else noise)
            transition, noise = F if from_process[0] else transition, Q if from_process[1] else noise
        self.manifold = model.state_manifold
        offset, size, both = model.transition_offset, dimension(self.manifold, state), (self.manifold, self.manifold)
        windowed = not from_process[0]
        self.map = BoundMap("transition", transition, offset, schedule, n, state, n, windowed=windowed, manifolds=both)
        self.noise = BoundNoise("process_noise", noise, own if from_process[1] else schedule, state, size)
        if schedule.extra_noise is not None:
            extra = BoundNoise("extra_noise", schedule.extra_noise, own, state, size)
            if self.process is None:
                self.noise = self.noise.plus(extra)
            else:
                self.extra = extra
        self.control = None if model.control is None else self._control(model.control)

    def _discretise(self, process: Process) -> tuple[Any, Any]:
        dt, n = self.schedule.dt, self.state.shape[-1]
        if dt is None:
            raise InputError(f"transition is a {type(process).__name__}, which needs times= (or dt= to predict)")
        if not dt.varying:
            return process.for_states(dt.values, n)
        if dt.values.numel() * n**2 > (_MOST_FOR_A_STREAM if self.schedule.streamed else _MAX_DISCRETISED):
            self.process = process.for_steps(dt.values)
            return 1.0, 0.0
        # Time goes first, so that the batch of the steps lines up with the batch of the process.
        ndim = max(dt.values.ndim - 1, process.batch_ndim(dt.values))
        steps = dt.values.movedim(-1, 0).reshape(dt.length, *[1] * (ndim + 1 - dt.values.ndim), *dt.batch_shape)
        F, Q = (part if part.ndim < ndim + 3 else PerStep(part.movedim(0, -3)) for part in process.for_states(steps, n))
        return F, Q

    def _control(self, part: Any) -> Track:
        if self.schedule.control is None:
            raise InputError("the model has a control matrix: pass controls= (or control= to predict)")
        track = self.schedule.track("control", part, 2, self.state, STATE, between_steps=True)
        n, k = self.state.shape[-1], self.schedule.control.values.shape[-1]
        if track.values.ndim == 0:
            track = track.map(lambda number: as_matrix(number, n))
        checks.check_shape("control", track.values, n, k, why=f" for {n} states and inputs of {k} entries")
        return track

    def at(self, step: int | None, belief: Gaussian, *, factored: bool) -> tuple[Map, Covariance]:
        push = None
        if self.control is not None and self.schedule.control is not None:
            push = matvec(self.control.at(step), self.schedule.control.at(step).to(self.state.dtype))
        transition = self.map.at(step, belief.memory, push)
        if self.process is None or self.schedule.dt is None:
            return transition, self.noise.at(step, belief, factored=factored)
        F, Q = self.process.for_states(self.schedule.dt.at(step), self.map.n)
        checks.check_shape("transition", F, self.map.n, self.map.n)
        noise = self.noise.adopt(Q)
        if self.extra is not None:
            noise = added(noise, self.extra.at(step, belief, factored=factored))
        plain = transition.inner if isinstance(transition, CurvedMap) else transition
        return self.map.placed(AffineMap(F.to(self.state.dtype), plain.offset)), noise

    @property
    def is_linear(self) -> bool:
        stored = self.process is None and self.map.matrix is not None and self.noise.track is not None
        return stored and self.map.is_flat

    def offset_between(self, start: int, stop: int) -> Tensor | None:
        """The offsets (..., S, n), with the push of the control inputs."""
        offset = self.map.offset_between(start, stop)
        if self.control is not None and self.schedule.control is not None:
            inputs = self.schedule.control.between(start, stop).to(self.state.dtype)
            lone = self.control.values.ndim == 2  # one product then serves all steps
            offset = _sum(offset, matvec(self.control.values if lone else self.control.between(start, stop), inputs))
        return offset

    def batches(self) -> dict[str, tuple[int, ...]]:
        control = {} if self.control is None else {"the control matrix": self.control.batch_shape}
        return {**self.map.batches(), **self.noise.batches(), **control, **(self.extra.batches() if self.extra else {})}


class Measurement:
    """How the state shows in data of ``size`` entries, which have the dtype of ``like``."""

    def __init__(
        self, model: StateSpaceModel | Parts, schedule: Schedule, n: int, like: Tensor, size: int | None
    ) -> None:
        if schedule.dt is not None:  # it belongs between two steps
            schedule = schedule._replace(dt=None)
        self.manifold, offset = model.observation_manifold, model.observation_offset
        both = model.state_manifold, self.manifold
        self.map = BoundMap("observation", model.observation, offset, schedule, n, like, size, manifolds=both)
        if self.manifold is not None and size is not None:
            size = dimension(self.manifold, like.new_ones(size))
        self.noise = BoundNoise("observation_noise", model.observation_noise, schedule, like, size, states=n)
        self.cross: Track | None = None  # the noise's covariance with the next step's process noise
        cross = model.noise_cross_cov
        if cross is not None and not (isinstance(cross, int | float) and cross == 0):
            states = dimension(model.state_manifold, like.real.new_ones(n))
            self.cross = schedule.track("noise_cross_cov", cross, 2, like, "y", between_steps=False)
            if self.cross.values.ndim == 0 and states == size:
                self.cross = self.cross.map(lambda number: as_matrix(number, states))
            checks.check_shape(
                "noise_cross_cov", self.cross.values, states, size or "m", why=", states by observations"
            )

    @property
    def is_linear(self) -> bool:
        stored = self.map.matrix is not None and self.noise.track is not None
        return stored and self.map.is_flat and self.cross is None

    def batches(self) -> dict[str, tuple[int, ...]]:
        cross = {} if self.cross is None else {self.cross.name: self.cross.batch_shape}
        return {**self.map.batches(), **self.noise.batches(), **cross}


def linear_system(
    evolution: Evolution,
    measurement: Measurement,
    start: int,
    stop: int,
    held: Callable[[BoundNoise, int, int], Tensor] = lambda noise, start, stop: noise.between(start, stop).matrix,
) -> LinearSystem:
    """Steps ``start`` to ``stop`` of a linear model, as plain tensors. ``held`` gives those that stand for a noise."""
    return LinearSystem(
        evolution.map.between(start, stop - 1),
        evolution.offset_between(start, stop - 1),
        held(evolution.noise, start, stop - 1),
        measurement.map.between(start, stop),
        measurement.map.offset_between(start, stop),
        held(measurement.noise, start, stop),
    )


def _sum(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return second if first is None else first
    return first + second
