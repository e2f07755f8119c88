"""Prediction beyond the data."""

from typing import NamedTuple

from torchkf.filters.stepper import Stepper
from torchkf.linalg.basics import beside
from torchkf.linalg.covariance import Factor
from torchkf.linalg.elimination import product_without_noise
from torchkf.models.bound import Measurement
from torchkf.models.gaussian import Gaussian, stack_beliefs
from torchkf.models.manifold import canonical


class Forecast(NamedTuple):
    """Beliefs with a time axis. There is no ``observation`` for a structured one."""

    state: Gaussian  # (..., steps, n)
    observation: Gaussian | None  # (..., steps, m), its noise included


def forecast(stepper: Stepper, belief: Gaussian, steps: range) -> Forecast:
    states = []
    for step in steps:
        belief = stepper.predict(belief, step).belief
        states.append(belief)
    if stepper.structured:
        return Forecast(stack_beliefs(states), None)
    measurement = stepper.measurement(stepper.blank(states[0], steps[0] + 1))
    observations = [observed(stepper, measurement, state, step + 1) for step, state in zip(steps, states, strict=True)]
    return Forecast(stack_beliefs(states), stack_beliefs(observations))


def observed(stepper: Stepper, measurement: Measurement, belief: Gaussian, step: int | None) -> Gaussian:
    value, H, source, _ = stepper.expect(belief, measurement, step)
    noise = measurement.noise.at(
        step, belief, factored=True, innovation=value.new_zeros(*value.shape[:-1], H.shape[-2])
    )
    flat = None if belief.flat is None else product_without_noise(H, belief.flat.to(H.dtype))
    spread = Factor(beside(source.like(H).mapped_scale(H), noise.scale))
    return Gaussian.of(canonical(measurement.manifold, value), spread, flat, None, measurement.manifold)
