"""Which terms the data need: what the residuals follow, as words that ``solve`` takes."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.constant.handover import shaping
from torchkf.radio.solver.diagnosis import Diagnosis
from torchkf.radio.solver.terms import build_terms, split_names
from torchkf.radio.solver.verdict import MODEL_ERROR, Remedy
from torchkf.visibilities.data import Observation

AUTO, BANDPASS, LEAKAGE, DELAY = "auto", "bandpass", "leakage", "delay"
GAIN, WINDOW_GAIN, FARADAY = "gain", "window-gain", "faraday"
# The candidates that shape the phase across the band. Each is tried on top of those before it.
_SHAPES = {
    "clock": "slope across the band, by an amount that varies",
    "tec": "curve across the band like a varying TEC",
}

_WORTH = 0.01  # of the residuals' power, which a term must remove to be worth adding
_ROTATING = 1e9  # Hz, above which the ionosphere rotates stations apart by under a hundredth of a radian
_CURVED = 0.1  # rms radians by which a term's usual size must bend the phase for the band to tell it from a delay

Item = str | JonesTerm


@dataclass(frozen=True)
class SolveRequest:
    """What to solve for.

    Attributes:
        items: the tracked terms that were asked for, as words or objects. ``build`` makes the chain of such a list.
        bandpass, leakage: whether those were asked for.
        auto: whether terms are added as the data need them.
        robust, model_error: as for `calibrate`.
    """

    items: tuple[Item, ...]
    build: Callable[[Sequence[Item]], list[JonesTerm]]
    bandpass: bool = False
    leakage: bool = False
    auto: bool = False
    robust: bool = True
    model_error: float = MODEL_ERROR

    @classmethod
    def parse(
        cls,
        solve: Item | Sequence[Item],
        build: Callable[[Sequence[Item]], list[JonesTerm]],
        *,
        robust: bool = True,
        model_error: float = MODEL_ERROR,
    ) -> "SolveRequest":
        """Part the words of the constant terms from the rest, and check those."""
        if not 0 <= model_error < 1:
            raise InputError(f"the model error is a share of the signal, from 0 to below 1, not {model_error}")
        asked = split_names(solve) if isinstance(solve, str) else [solve] if isinstance(solve, JonesTerm) else solve
        given = [item if isinstance(item, JonesTerm) else str(item).strip().lower() for item in asked]
        # A bandpass has each feed's constant delay in it.
        bandpass = BANDPASS in given or (AUTO in given and DELAY in given)
        items = tuple(item for item in given if item not in (AUTO, BANDPASS, LEAKAGE, *[DELAY] * bandpass))
        request = cls(items, build, bandpass, LEAKAGE in given, AUTO in given, robust, model_error)
        request.terms(request.items)
        return request

    @property
    def constant(self) -> bool:
        """Whether constant terms may be solved."""
        return self.auto or self.bandpass or self.leakage

    def terms(self, items: Sequence[Item]) -> list[JonesTerm]:
        """The tracked chain. Constant terms that have none beside them get a gain."""
        return self.build(items if items or not self.constant else [GAIN])


class Candidates:
    """The tracked terms that could be added on this band.

    Attributes:
        shapes: the phases (channel,) of `_SHAPES` at their usual sizes, for `diagnose`.
        rotatable: whether the cross hands could show the ionosphere's Faraday rotation.
    """

    def __init__(self, observation: Observation) -> None:
        windows = len(observation.channel_windows.unique())
        self._frequencies, self._windows = observation.frequencies, windows > 1
        # By this factor the windows' own gains must beat the shapes, which mimic most of a few windows' drift.
        self._lead = 1.1 if windows <= len(_SHAPES) + 2 else 1.5
        self.shapes = [part.sigma * slope for part, slope in shaping(build_terms(list(_SHAPES)), self._frequencies)]
        crossed = len(observation.correlations) == 4 and not observation.circular
        self.rotatable = crossed and float(self._frequencies.min()) < _ROTATING

    def remedies(self, diagnosis: Diagnosis, terms: Sequence[JonesTerm], *, bandpass: bool) -> dict[str, Remedy]:
        """For the verdict: what each term that was not solved would remove."""
        own = [slope for _, slope in shaping(terms, self._frequencies)]
        found = {}
        if not bandpass:
            found[BANDPASS] = Remedy(diagnosis.channels, "follow frequency, alike at all times", biasing=len(own) > 1)
        free = any(quantity.axis == "pol" and quantity.logarithmic for term in terms for quantity in term.quantities)
        if not free:
            found[GAIN] = Remedy(diagnosis.steps, "follow each feed in time")
        for (word, behave), shape, power in zip(_SHAPES.items(), self.shapes, diagnosis.shapes, strict=False):
            if _beyond(shape, own) > 1e-9 * float(shape.abs().max()):
                found[word] = Remedy(power, behave)
        if self._windows and diagnosis.windows > self._lead * sum(diagnosis.shapes):
            found[WINDOW_GAIN] = Remedy(diagnosis.windows, "vary in time differently in each spectral window")
        return found

    def choose(self, diagnosis: Diagnosis, words: Collection[str], *, first: bool) -> list[str]:
        """The tracked terms to solve next, given the residuals that ``words`` leave.

        The ``first`` diagnosis is that of free gains, which clock and TEC may make needless.
        """
        chosen, worth, shaped = set(words), _WORTH * diagnosis.misfit, sum(diagnosis.shapes)
        dispersive = len(self.shapes) > 1 and _beyond(self.shapes[1], self.shapes[:1]) > _CURVED
        if self._windows and diagnosis.windows > max(worth, self._lead * shaped):
            chosen = chosen - {GAIN} | {WINDOW_GAIN}
        elif dispersive and shaped > 0:
            chosen |= set(_SHAPES)
        elif shaped > 3 * worth:
            chosen |= {word for word, power in zip(_SHAPES, diagnosis.shapes, strict=False) if power > worth}
        if WINDOW_GAIN not in chosen and (not chosen >= set(_SHAPES) if first else diagnosis.steps > worth):
            chosen.add(GAIN)
        return [word for word in (GAIN, WINDOW_GAIN, *_SHAPES) if word in chosen]


def _beyond(shape: Tensor, others: Sequence[Tensor]) -> float:
    """The rms of the part of ``shape`` (channel,) that is neither constant nor made of the ``others``."""
    basis = torch.linalg.qr(torch.stack([torch.ones_like(shape), *others], -1)).Q
    return float((shape - basis @ (basis.T @ shape)).square().mean().sqrt())
