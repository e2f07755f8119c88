"""What `CalibrationFilter` costs beside the command's `Calibrator`, with and without a gradient."""

import resource
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from experiments.common import markdown_table, settings
from torchkf.radio import CalibrationFilter, Calibrator, Scenario, Visibilities, simulate
from torchkf.radio.learned.evolution import load_ionosphere

_INPUTS = ("data", "weight", "uvw", "time")


@dataclass
class Settings:
    """55 stations, 30 sub-bands and 9 sources, with clock and TEC at SNR 1. The batch repeats one sequence.

    Every gradient is in the process noises: of the likelihood (``noises``), of the ``smoothed`` TEC, or of the
    likelihood in the ``fluxes``, ``weights`` or ``evolution`` too.
    """

    steps: int
    batch: int
    correlations: int
    gradients: list[str]


def cost(call: Callable[[list[Tensor]], object], given: list[Tensor]) -> float:
    """CPU ms a step and sequence, once the kernels are compiled."""
    call([tensor[:1, :3] for tensor in given])
    began = time.process_time()
    call(given)
    return 1e3 * (time.process_time() - began) / given[-1].numel()


def _call(function: Callable[..., object], given: list[Tensor]) -> object:
    return function(*given)


def main() -> None:
    options = settings(Settings, __file__)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    run = simulate(Scenario(effects="clock,tec", steps=options.steps, snr=1, correlations=options.correlations))
    batch = [x[None].repeat_interleave(options.batch, 0) for name, x in run.tensors().items() if name in _INPUTS]
    one, build = [tensor[:1] for tensor in batch], partial(CalibrationFilter, run.observation, solve="clock,tec")

    def command(given: list[Tensor]) -> None:
        with Calibrator(run.observation, run.sky, "clock,tec") as calibrator:
            for number, (data, weight, uvw, now) in enumerate(zip(*(x[0] for x in given), strict=True)):
                calibrator.feed(Visibilities(number, float(now), data, weight, uvw))
            calibrator.finish()

    def gradient(kf: CalibrationFilter, name: str, given: list[Tensor]) -> None:
        data, weight, uvw, now = given
        if name == "smoothed":
            kf.smooth(*given).values["tec"].sum().backward()
        else:
            kf(data, weight.detach().requires_grad_(name == "weights"), uvw, now).log_likelihood.sum().backward()

    fitted = build(run.sky)
    print(f"CPU ms a step: the command {cost(command, one):.1f}, smooth {cost(partial(_call, fitted.smooth), one):.1f}")
    rows = []
    for name in options.gradients:
        sky = replace(run.sky, stokes=nn.Parameter(run.sky.stokes.clone())) if name == "fluxes" else run.sky
        kf = build(
            sky, learnable=True, evolution=load_ionosphere("learned").requires_grad_() if name == "evolution" else None
        )
        forward = torch.no_grad()(kf.smooth if name == "smoothed" else kf.forward)
        without, differentiated = partial(_call, forward), partial(gradient, kf, name)
        before, both, after = cost(without, one), cost(differentiated, batch), cost(without, one)
        rows.append([name, before, after, both, 2 * both / (before + after), 1024e-9 * resource.getrusage(0).ru_maxrss])
        print(*rows[-1], flush=True)
    print(markdown_table(["gradient", "CPU ms without, before", "after", "with", "ratio", "peak GB so far"], rows))


if __name__ == "__main__":
    main()
