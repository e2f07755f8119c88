"""The one table of the words that name terms, for ``--solve`` and for the simulator's effects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torchkf._support.errors import InputError, did_you_mean
from torchkf.radio.jones.pointing import Pointing
from torchkf.radio.jones.polarisation import Delay, Faraday
from torchkf.radio.jones.screen import TecScreen
from torchkf.radio.jones.source import SourceFlux, SourcePosition
from torchkf.radio.jones.station import Clock, Gain, Phase, Tec
from torchkf.radio.jones.term import JonesTerm


@dataclass(frozen=True)
class WordOptions:
    """What a word's term may depend on: all the ``words`` that were given, and the options of `calibrate`."""

    words: Sequence[str] = ()
    per_patch: Sequence[str] = ()
    screen_degree: int = 3
    screen_height: float = 100e3
    clock_sigma: float | None = None
    tec_sigma: float | None = None


def _sized(sigma: float | None) -> dict[str, Any]:
    return {} if sigma is None else {"sigma": sigma}


def _delay(options: WordOptions) -> Delay:
    gains = {"gain", "window-gain"} & set(options.words) - set(options.per_patch)
    phase = None if gains else "constant" if "phase" in options.words else "tracked"
    return Delay(phase=phase, **_sized(options.clock_sigma))


TERMS: dict[str, Callable[[WordOptions], JonesTerm]] = {
    "gain": lambda options: Gain(per_patch="gain" in options.per_patch),
    "window-gain": lambda options: Gain(per_window=True),
    "phase": lambda options: Phase(per_patch="phase" in options.per_patch),
    "offset": lambda options: Phase(constant=True),
    "delay": _delay,
    "clock": lambda options: Clock(**_sized(options.clock_sigma)),
    "tec": lambda options: Tec(**_sized(options.tec_sigma)),
    "screen": lambda options: TecScreen(
        degree=options.screen_degree, height=options.screen_height, **_sized(options.tec_sigma)
    ),
    "pointing": lambda options: Pointing(),
    "faraday": lambda options: Faraday(),
}
OTHER_WORDS = ("bandpass", "leakage", "auto")  # `calibrate` takes these out before it builds the tracked terms
_ONE_OF = ("gain", "window-gain", "phase", "offset")  # each has a phase that is the same over the band


def split_names(names: str | Sequence[str]) -> list[str]:
    """``"a, b"`` or a sequence, as a list."""
    return [name.strip() for name in names.split(",") if name.strip()] if isinstance(names, str) else list(names)


def build_terms(
    solve: str | JonesTerm | Sequence[str | JonesTerm],
    *,
    per_patch: str | Sequence[str] = (),
    flux: str | Sequence[str] = (),
    position: str | Sequence[str] = (),
    **options: Any,
) -> list[JonesTerm]:
    """The chain for the options of `calibrate`; see `WordOptions`."""
    asked: Sequence[str | JonesTerm]
    asked = split_names(solve) if isinstance(solve, str) else [solve] if isinstance(solve, JonesTerm) else solve
    names = [_known(item) for item in asked if not isinstance(item, JonesTerm)]
    patched = [_known(name) for name in split_names(per_patch)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"solve names {repeated[0]} twice")
    if wrong := [name for name in patched if name not in ("gain", "phase") or name not in names]:
        raise InputError(f"per-patch names {wrong[0]}; it takes gain or phase, which must also be in solve")
    for alike in ([name for name in _ONE_OF if name in names and (name in patched) == own] for own in (False, True)):
        if len(alike) > 1:
            raise InputError(f"{alike[0]} has a phase of its own: solve for {alike[0]} or {alike[1]}, not both")
    chosen = WordOptions(names, patched, **options)
    terms = [item if isinstance(item, JonesTerm) else TERMS[_known(item)](chosen) for item in asked]
    if len(names) == len(terms):  # words may come in any order, and a full matrix belongs on the sky's side of a gain
        terms.sort(key=lambda term: term.kind == "full")
    terms += [
        kind(sources) for kind, sources in ((SourceFlux, flux), (SourcePosition, position)) if split_names(sources)
    ]
    if not any(term.quantities for term in terms):
        raise InputError(f"there is nothing to solve for; solve takes any of {', '.join((*TERMS, *OTHER_WORDS))}")
    return terms


def _known(name: object) -> str:
    if (word := str(name).strip().lower()) in TERMS:
        return word
    if word in OTHER_WORDS:
        raise InputError(f"{word} is for calibrate, which reads the data more than once; here use {', '.join(TERMS)}")
    words = (*TERMS, *OTHER_WORDS)
    raise InputError(f"cannot solve for '{name}': the terms are {', '.join(words)}{did_you_mean(word, words)}")
