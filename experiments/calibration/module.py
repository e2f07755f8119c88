"""What `CalibrationFilter` costs beside the command's `Calibrator`, with and without a gradient."""

import resource
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from experiments.common import markdown_table, settings
from torchkf.radio import CalibrationFilter, Calibrator, Scenario, Visibilities, simulate


@dataclass
class Settings:
    """55 stations, 30 sub-bands and 9 sources, with clock and TEC at SNR 1. The batch repeats one sequence."""

    steps: int
    batch: int
    correlations: int
    flux: bool


def main() -> None:
    options = settings(Settings, __file__)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    run = simulate(Scenario(effects="clock,tec", steps=options.steps, snr=1, correlations=options.correlations))
    one = [tensor for name, tensor in run.tensors().items() if name in ("data", "weight", "uvw", "time")]
    batch = [torch.stack([tensor] * options.batch) for tensor in one]
    fitted, learnable = (CalibrationFilter(run.observation, run.sky, "clock,tec", learnable=x) for x in (False, True))

    def command(given: list[Tensor]) -> None:
        with Calibrator(run.observation, run.sky, "clock,tec") as calibrator:
            for number, (data, weight, uvw, now) in enumerate(zip(*given, strict=True)):
                calibrator.feed(Visibilities(number, float(now), data, weight, uvw))
            calibrator.finish()

    def flux(given: list[Tensor]) -> None:
        learnable.sky = replace(run.sky, stokes=nn.Parameter(run.sky.stokes.clone()))
        learnable(*given).log_likelihood.sum().backward()
        learnable.sky = run.sky

    cases: dict[str, tuple[Callable[[list[Tensor]], object], list[Tensor]]] = {
        "`Calibrator`, as the command runs it": (command, one),
        "`smooth`, fitting the process noise": (lambda given: fitted.smooth(*given), one),
        "`forward`, learnable, no gradient": (torch.no_grad()(lambda given: learnable(*given)), one),
        "`forward` and the likelihood's gradient": (lambda x: learnable(*x).log_likelihood.sum().backward(), batch),
        "`smooth` and the TEC's gradient": (lambda x: learnable.smooth(*x).values["tec"].sum().backward(), batch),
    } | ({"`forward` and the gradient in the fluxes too": (flux, one)} if options.flux else {})
    rows = []
    for name, (call, given) in cases.items():
        call([tensor[:4] for tensor in one])  # compiles the kernels
        began = time.process_time()
        call(given)
        each = (time.process_time() - began) / given[-1].numel()
        rows.append([name, given[-1].numel() // options.steps, 1e3 * each, resource.getrusage(0).ru_maxrss / 1e6])
    print(markdown_table(["call", "batch", "CPU ms a step and sequence", "peak GB so far"], rows))


if __name__ == "__main__":
    main()
