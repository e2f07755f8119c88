"""How each instrumental error moves in time. Station 0 is the reference, so its clock, TEC and phases are zero."""

import math

import numpy as np

from torchkf.radio.simulation.scenario import Scenario


def history(
    name: str, shape: tuple[int, ...], seconds: np.ndarray, scenario: Scenario, random: np.random.Generator
) -> np.ndarray:
    """The quantity of this name, (step, *shape), at ``seconds`` (step,) from the start."""
    t = seconds.reshape(-1, *[1] * len(shape))

    def wave(timescale: float | np.ndarray) -> np.ndarray:
        return np.sin(t / timescale + random.uniform(0, math.tau, shape))

    def wander() -> np.ndarray:
        """Two waves of different speeds: smooth, of unit rms, and not a polynomial."""
        slow, fast = (scenario.timescale * random.uniform(low, 2 * low, shape) for low in (1.0, 0.5))
        return wave(slow) + wave(fast)

    match name:
        case "clock":
            return random.normal(0, scenario.clock_sigma, shape) + random.normal(0, scenario.clock_drift, shape) * t
        case "screen":
            return scenario.screen_sigma * wave(scenario.timescale * random.uniform(0.5, 1.5, shape))
        case "pointing":
            period = 60 * random.normal(40, 10, shape).clip(10)
            swing = random.normal(1, 0.3, shape) / 3 * wave(period / math.tau)
            return scenario.pointing_sigma * (random.normal(0, 1, shape) + swing)
        case "tec":
            return scenario.tec_sigma * wander()
        case "rotation_measure":
            return scenario.faraday_sigma * wander()
        case "phase_offset":
            return random.normal(0, scenario.offset_sigma, shape) + 0 * t
        case "log_amplitude":
            return scenario.gain_sigma * wander()
        case _:
            return random.uniform(-math.pi, math.pi, shape) + scenario.gain_sigma * wander()
