"""How often `CalibrationFilter` settles every station's whole turns of phase on faint data, and whether it knows."""

import math
from dataclasses import dataclass

import torch

from experiments.common import markdown_table, settings
from torchkf.radio import CalibrationFilter, Scenario, simulate

_WRONG = 2e-9  # seconds; a turn moves a clock by 4 ns


@dataclass
class Settings:
    """A case is a number of steps and one of seeds, which are taken in batches of 8."""

    stations: int
    snr: float
    cases: list[tuple[int, int]]


def bound(frequencies: torch.Tensor, options: Settings, steps: int) -> float:
    """About the Cramer-Rao bound, radians, on a station's constant phase if each step has its own clock and TEC."""
    slopes, constant = torch.stack([frequencies / 1e8, 1e8 / frequencies], -1), torch.ones_like(frequencies)
    left = constant - slopes @ torch.linalg.pinv(slopes) @ constant
    return 1 / math.sqrt(4 * options.snr**2 * options.stations * steps * float(left @ left))  # two correlations


def main() -> None:
    options, rows = settings(Settings, __file__), []
    for steps, seeds in options.cases:
        locked, wrong, tracked = [], [], []
        for first in range(0, seeds, 8):
            scenario = {"stations": options.stations, "steps": steps, "snr": options.snr, "correlations": 2}
            runs = [simulate(Scenario(effects="clock,tec", seed=first + n, **scenario)) for n in range(8)]  # type: ignore[arg-type]
            given = [run.tensors() for run in runs]
            *inputs, truth = (
                torch.stack([x[name] for x in given]) for name in ("data", "weight", "uvw", "time", "clock")
            )
            with torch.no_grad():
                out = CalibrationFilter(runs[0].observation, runs[0].sky, "clock,tec", learnable=True).smooth(*inputs)
            locked += out.locked.tolist()
            tracked += out.tracked.flatten(1).all(1).tolist()
            wrong += ((out.values["clock"] - truth + truth[..., :1]).mean(1).abs().amax(1) > _WRONG).tolist()
        missed = sum(a and b for a, b in zip(locked, wrong, strict=True))
        limit = bound(runs[0].observation.frequencies, options, steps)
        rows.append([steps, limit, len(locked), sum(tracked), sum(locked), sum(wrong), missed])
    header = ["steps", "bound, rad", "runs", "always tracked", "locked", "with a wrong turn", "of those locked"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
