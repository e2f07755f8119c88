"""Images of the data minus the model, before and after a calibration."""

from dataclasses import replace

import torch
from torch import Tensor

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.radio.command.dirty_image import DirtyImage
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import StepSource
from torchkf.visibilities.data import Visibilities

# Limits that keep the images to a few seconds for an observation of any size.
_STEPS = 6
_CHANNELS = 32
_PIXELS = 80
_WIDEST = 0.5


def residual_images(result: Calibration, source: StepSource) -> DirtyImage | None:
    """Before and after, (2, pixel, pixel), from a few steps spread over the run; None if no station was solved.

    "Before" takes off the uncorrupted model scaled to the power of the data.
    """
    equation, image = result.equation, None
    solved = (result.tracked.sum(-1) >= 2).nonzero()[:, 0].cpu()
    channels = slice(None, None, -(-equation.observation.shape[1] // _CHANNELS))
    for number in solved[torch.linspace(0, len(solved) - 1, min(_STEPS, len(solved))).long()].tolist():
        place = int((source.observation.times - result.times[number].cpu()).abs().argmin())
        step = next(iter(source.steps(place, place + 1))).to(result.tracked.device)
        after = step.data[:, channels] - result.predicted(step)[:, channels]
        model = equation(equation.zeros(), step.uvw, step.time, model=step.model)[:, channels].to(torch.complex128)
        step = replace(step, data=step.data[:, channels], weight=step.weight[:, channels] * after.isfinite())
        if step.weight.any():
            image = image or _blank_image(equation, step)
            residuals = torch.stack([_before(model, step), after.nan_to_num(0, 0, 0).to(step.data.dtype)])
            image.add(equation.frame(step.uvw, step.time).band(channels), residuals, step.weight)
    return image


def _before(model: Tensor, step: Visibilities) -> Tensor:
    factor = ((step.weight * step.data.abs().double() ** 2).sum() / (step.weight * model.abs() ** 2).sum()).sqrt()
    return (step.data - factor.nan_to_num(0, 0) * model).to(step.data.dtype)


def _blank_image(equation: MeasurementEquation, step: Visibilities) -> DirtyImage:
    """A field that holds the brighter sources, with a taper that makes them about two pixels wide."""
    observation, sky = equation.observation, equation.sky
    metres = step.uvw[step.weight.flatten(1).any(1), :2].norm(dim=-1)
    lengths = (metres * observation.frequencies.mean() / SPEED_OF_LIGHT).clamp_min(1)
    width = _PIXELS / 5 / float(lengths.median())
    if sky is not None:
        bright = sky.stokes[:, 0].abs() >= sky.stokes[:, 0].abs().max() / 20
        width = max(width, 3 * float(sky.lmn(observation.phase_centre)[bright, :2].abs().max()))
    width = min(width, _WIDEST)
    # An array with no short baselines keeps some weight, at the price of pixels wider than its beam.
    return DirtyImage(width, _PIXELS, taper=max(_PIXELS / 4 / width, float(lengths.quantile(0.1))))
