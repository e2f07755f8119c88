"""The terms that ``solve`` names, the two that the solver adds, and the units of the state."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchkf._support.errors import InputError, did_you_mean
from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.frame import Frame
from torchkf.radio.jones.pointing import Pointing
from torchkf.radio.jones.screen import TecScreen
from torchkf.radio.jones.source import SourceFlux, SourcePosition
from torchkf.radio.jones.station import Clock, ExponentialTerm, Gain, Phase, Tec
from torchkf.radio.jones.term import JonesTerm, Quantity

NAMES = ("gain", "phase", "clock", "tec", "screen", "pointing")


class Scale(ExponentialTerm):
    """One real factor exp(``log_scale``) on all visibilities, for data that are not in the sky model's units."""

    quantities = (Quantity("log_scale", 3.0, "array", ("scale",), table="scale", logarithmic=True),)

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        return [torch.full_like(frequencies, 0.5) + 0j]


class Wrap(ExponentialTerm):
    """A constant phase for each station, which stands for its unknown whole number of turns until that is clear."""

    quantities = (Quantity("wrap", 100.0, relative=True),)

    def slopes(self, frequencies: Tensor) -> list[Tensor]:
        return [1j * torch.ones_like(frequencies)]


def split_names(names: str | Sequence[str]) -> list[str]:
    """``"a, b"`` or a sequence, as a list."""
    return [name.strip() for name in names.split(",") if name.strip()] if isinstance(names, str) else list(names)


def build_terms(
    solve: str | JonesTerm | Sequence[str | JonesTerm],
    *,
    per_patch: str | Sequence[str] = (),
    flux: str | Sequence[str] = (),
    position: str | Sequence[str] = (),
    screen_degree: int = 3,
    screen_height: float = 100e3,
    clock_sigma: float | None = None,
    tec_sigma: float | None = None,
) -> list[JonesTerm]:
    """The chain for the options of `calibrate`."""
    asked: Sequence[str | JonesTerm]
    asked = split_names(solve) if isinstance(solve, str) else [solve] if isinstance(solve, JonesTerm) else solve
    names = [_known(item) for item in asked if not isinstance(item, JonesTerm)]
    patched = [_known(name) for name in split_names(per_patch)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"solve names {repeated[0]} twice")
    if wrong := [name for name in patched if name not in ("gain", "phase") or name not in names]:
        raise InputError(f"per-patch names {wrong[0]}; it takes gain or phase, which must also be in solve")
    if {"gain", "phase"} <= set(names) and ("gain" in patched) == ("phase" in patched):
        raise InputError("a gain has a phase of its own: solve for gain or phase, not both")
    clock, tec = ({} if sigma is None else {"sigma": sigma} for sigma in (clock_sigma, tec_sigma))
    makers = {
        "gain": lambda: Gain(per_patch="gain" in patched),
        "phase": lambda: Phase(per_patch="phase" in patched),
        "clock": lambda: Clock(**clock),
        "tec": lambda: Tec(**tec),
        "screen": lambda: TecScreen(degree=screen_degree, height=screen_height, **tec),
        "pointing": Pointing,
    }
    terms: list[JonesTerm] = [item if isinstance(item, JonesTerm) else makers[_known(item)]() for item in asked]
    for kind, sources in ((SourceFlux, split_names(flux)), (SourcePosition, split_names(position))):
        terms += [kind(list(dict.fromkeys(sources)))] if sources else []
    if not any(term.quantities for term in terms):
        raise InputError(f"there is nothing to solve for; solve takes any of {', '.join(NAMES)}")
    return terms


def _known(name: object) -> str:
    if (word := str(name).strip().lower()) in NAMES:
        return word
    raise InputError(f"cannot solve for '{name}': the terms are {', '.join(NAMES)}{did_you_mean(word, NAMES)}")


def needs_scale(equation: MeasurementEquation) -> bool:
    """Whether nothing in the chain can take up an overall factor between data and model."""
    for term in equation.terms:
        if isinstance(term, Gain | Scale):
            return False
        if isinstance(term, SourceFlux) and equation.directions.masks(term.sources).any(0).all():
            return False
    return True


def natural_units(equation: MeasurementEquation, terms: Sequence[JonesTerm], frequencies: Tensor) -> dict[str, float]:
    """For each quantity, the change that alters a Jones matrix by about its own size, or its sigma if that is less.

    They depend on no data, and on ``frequencies`` of the whole band, so that every machine finds the same.
    """
    observation = replace(equation.observation, frequencies=frequencies[:: max(1, len(frequencies) // 16)])
    baselines = observation.positions[observation.antenna2] - observation.positions[observation.antenna1]
    time = float(observation.times[0]) if len(observation.times) else 0.0
    frame = Frame(observation, equation.directions, time, baselines)
    sizes = frame.stations, equation.directions.patches
    generator, units = torch.Generator().manual_seed(0), {}
    for term in terms:
        zeros = {quantity.name: frequencies.new_zeros(quantity.shape(*sizes)) for quantity in term.quantities}
        base = term.packed(zeros, frame)
        for quantity in term.quantities:
            signs = torch.randint(2, quantity.shape(*sizes), generator=generator).to(frequencies) * 2 - 1
            nudge = 1e-7 * quantity.sigma
            change = term.packed(zeros | {quantity.name: nudge * signs}, frame) - base
            size = change.abs().square().flatten(1).mean(1)[observation.antenna2].max() / base.abs().square().mean()
            units[quantity.name] = min(quantity.sigma, float(nudge / size.sqrt().nan_to_num(0.0)))
    return units | {"wrap": 1.0}
