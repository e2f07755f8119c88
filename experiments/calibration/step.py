"""One LOFAR-size step in memory: its parts, and how near their matrix products come to the machine's own rate.

Torch cannot see into a compiled kernel, so the products are counted on its plain twin.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch.utils.flop_counter import FlopCounterMode

from experiments.common import markdown_table, settings, time_call
from torchkf.radio import Scenario, Simulation
from torchkf.radio.solver.locking.fitting import Fitter
from torchkf.radio.solver.locking.tracker import Tracker
from torchkf.radio.solver.problem import CalibrationProblem
from torchkf.radio.solver.terms import build_terms
from torchkf.radio.solver.unscented import UnscentedUpdate

Parts = dict[str, tuple[Callable[[], object], torch.dtype]]


@dataclass
class Settings:
    """The step has 55 stations, 30 sub-bands and 4 correlations: M = 178,200."""

    threads: int
    repeats: int
    device: str = "cpu"


def parts(scenario: Scenario, device: str, *, compiled: bool) -> Parts:
    """What there is to time after locking on, and the precision of its products."""
    simulation = Simulation(scenario, device=device)
    problem = CalibrationProblem(
        simulation.observation, simulation.sky, build_terms(scenario.effect_names), compiled=compiled
    )
    tracker, steps = Tracker(problem), list(simulation)
    problem.find_units(steps[0])
    snapshots = [problem.reducer.reduce(step, sample_noise=False) for step in steps]
    tracker.start(snapshots[:1], last_chance=True)
    for number, snapshot in enumerate(snapshots):
        tracker.step(snapshot, number)
    memory, fitter = tracker.memory, Fitter(problem, snapshots[-1:], robust=True)
    belief, noise, unscented = memory.belief, memory.noise, UnscentedUpdate(problem)
    now = belief.mean, torch.from_numpy(memory.locked), torch.from_numpy(memory.levels)
    reading = fitter.read(*now)

    def extended() -> object:
        return fitter.converge(belief, fitter.read(*now), noise, passes=1)

    return {
        "predict the sky and reduce the data": (
            lambda: problem.reducer.reduce(steps[-1], sample_noise=False),
            torch.float32,
        ),
        f"extended update, {problem.solved.size} states": (extended, torch.float64),
        f"unscented update, {problem.solved.size} states": (
            lambda: unscented(belief, snapshots[-1], reading, noise),
            torch.float32,
        ),
    }


def product_rate(dtype: torch.dtype, device: str) -> float:
    """Operations a second of a large matrix product."""
    matrix = torch.randn(1500, 1500, dtype=dtype, device=device)
    return 2 * 1500**3 / time_call(lambda: float((matrix @ matrix)[0, 0]))[1]


class Operations(FlopCounterMode):
    """Counts the real operations of matrix products; a complex product takes four times those of a real one."""

    def _count_flops(self, func_packet, out, args, kwargs):  # type: ignore[no-untyped-def]
        for _ in range(4 if isinstance(out, torch.Tensor) and out.is_complex() else 1):
            super()._count_flops(func_packet, out, args, kwargs)
        return out


def main() -> None:
    options, rows = settings(Settings, __file__), []
    torch.set_num_threads(options.threads)
    rates = {dtype: product_rate(dtype, options.device) for dtype in (torch.float32, torch.float64)}
    cases = {
        "clock, TEC": ("clock,tec", 9, slice(2)),
        "clock, screen": ("clock,screen", 9, slice(3)),
        "2000 sources": ("clock,tec", 2000, slice(1)),
    }
    for name, (effects, sources, wanted) in cases.items():
        scenario = Scenario(effects=effects, sources=sources, steps=3)
        found, twins = (parts(scenario, options.device, compiled=compiled) for compiled in (True, False))
        for part, (call, dtype) in list(found.items())[wanted]:
            twin = twins[part][0]
            seconds, plain_seconds = (time_call(way, options.repeats)[1] for way in (call, twin))
            with Operations(display=False) as counter:
                twin()
            operations = counter.get_total_flops()
            share = f"{operations / seconds / rates[dtype]:.0%}"
            rows.append([name, part, 1e3 * seconds, 1e3 * plain_seconds, operations / 1e9, share])
    header = ["solving", "part", "ms", "ms in plain torch", "GFLOP in products", "share of the product rate"]
    print(markdown_table(header, rows))
    print("\nproduct rate, GFLOP/s:", ", ".join(f"{dtype} {rate / 1e9:.0f}" for dtype, rate in rates.items()))


if __name__ == "__main__":
    main()
