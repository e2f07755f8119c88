"""What to simulate. The defaults are the two set-ups of Tasse 2014, section 5."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral

from torchkf._support.errors import InputError
from torchkf.visibilities.data import Layout
from torchkf.visibilities.sky.model import SkyModel

EFFECTS = ("gain", "phase", "clock", "tec", "screen", "pointing", "faraday", "offset")

_LOFAR = {"effects": "clock,screen", "interval": 6.0, "channels": 30, "low_frequency": 100e6, "high_frequency": 150e6}
_WSRT = {
    "effects": "pointing",
    "interval": 30.0,
    "channels": 64,
    "low_frequency": 1290.55e6,
    "high_frequency": 1309.45e6,
}
_POSITIVE = ("steps", "interval", "channels", "low_frequency", "high_frequency", "sources", "timescale", "gap_steps")
_COUNTS = ("stations", "steps", "channels", "sources", "jumps", "gaps", "gap_steps", "seed")
_NOT_NEGATIVE = (
    *("noise", "clock_sigma", "clock_drift", "tec_sigma", "screen_sigma", "pointing_sigma", "gain_sigma"),
    *("faraday_sigma", "offset_sigma", "interference_level", "jumps", "gaps", "seed"),
)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """An array, a sky, errors and faults, in SI units and TECU. None means the layout's own default.

    Attributes:
        layout: ``lofar`` (Dutch HBA fields), ``wsrt``, a layout file or a `Layout`. Others take LOFAR's defaults.
        stations: how many to use, spread from the centre outward. LOFAR has 62 and uses 55; others use all.
        effects: any of gain, phase, clock, tec, screen, pointing, faraday and offset, or ``none``.
        steps, interval: the number and length of the integrations, which are centred on transit.
        channels, low_frequency, high_frequency: evenly spaced channel centres.
        correlations: 1, 2 or 4, of linear feeds.
        sky: a sky model or its file; the array points at its centroid.
        sources: without ``sky``, the number of point sources. LOFAR's 9 lie on a grid, and any others at random.
        snr: rms parallel-hand visibility over the noise's rms; ``inf`` for none. By default 10, or 0.2 Jy at WSRT.
        noise: that rms in Jy, in place of ``snr``.
        clock_sigma, clock_drift: standard deviations of a clock's first offset and of its rate.
        tec_sigma: rms TEC of a station.
        screen_sigma: amplitude of each Legendre coefficient.
        pointing_sigma: standard deviation of a mean pointing offset, radians; it swings by a third of that.
        gain_sigma: rms of a gain's log amplitude, and of its phase about a random constant.
        timescale: typical time in which TEC, screen, gain and phase advance by a radian of their cycle.
        interference, interference_level: share of unflagged data that is hit, and by how many times the noise.
        flagged: share of data flagged at random.
        jumps, jump_size: number and size of clock jumps.
        gaps, gap_steps: number and length of spells in which a station is flagged.
        seed: of every random draw.
        faraday_sigma: rms rotation measure of a station, rad / m^2.
        offset_sigma: standard deviation of a station's constant phase, radians.
    """

    layout: str | os.PathLike[str] | Layout = "lofar"
    stations: int | None = None
    effects: str | Sequence[str] | None = None
    steps: int = 100
    interval: float | None = None
    channels: int | None = None
    low_frequency: float | None = None
    high_frequency: float | None = None
    correlations: int = 4
    sky: str | os.PathLike[str] | SkyModel | None = None
    sources: int | None = None
    snr: float | None = None
    noise: float | None = None
    clock_sigma: float = 10e-9
    clock_drift: float = 10e-9 / 3600
    tec_sigma: float = 0.05
    screen_sigma: float = 0.05
    pointing_sigma: float = math.radians(3 / 60)
    gain_sigma: float = 0.2
    timescale: float = 300.0
    interference: float = 0.0
    interference_level: float = 100.0
    flagged: float = 0.0
    jumps: int = 0
    jump_size: float = 50e-9
    gaps: int = 0
    gap_steps: int = 10
    seed: int = 0
    faraday_sigma: float = 0.02
    offset_sigma: float = 0.5

    def __post_init__(self) -> None:
        for name in _COUNTS:
            if (value := getattr(self, name)) is not None and not isinstance(value, Integral):
                raise InputError(f"{name} must be a whole number, not {value!r}")
        for name in (*_POSITIVE, *_NOT_NEGATIVE):
            value = getattr(self, name)
            if value is not None and not (0 <= value < math.inf and (value > 0 or name in _NOT_NEGATIVE)):
                raise InputError(f"{name} must be {'positive' if name in _POSITIVE else 'zero or more'}, not {value}")
        shares = self.interference, self.flagged
        faults = {
            "snr must be positive": self.snr is not None and not self.snr > 0,
            "give snr or noise, not both": None not in (self.snr, self.noise),
            "give sky or sources, not both": self.sky is not None and self.sources is not None,
            "correlations must be 1, 2 or 4": self.correlations not in (1, 2, 4),
            "interference and flagged are shares, from 0 to 1": not all(0 <= share <= 1 for share in shares),
            "jump_size must be finite": not math.isfinite(self.jump_size),
            "low_frequency must be below high_frequency": (self.low_frequency or 0)
            >= (self.high_frequency or math.inf),
            "jumps need the clock effect": self.jumps > 0 and "clock" not in self.effect_names,
            "jumps and gaps need at least 4 steps": self.jumps + self.gaps > 0 and self.steps < 4,
        }
        for message in (message for message, found in faults.items() if found):
            raise InputError(message)
        if unknown := set(self.effect_names) - set(EFFECTS):
            raise InputError(f"unknown effect '{min(unknown)}'; choose from {', '.join(EFFECTS)} or none")

    @property
    def telescope(self) -> str:
        """``LOFAR``, ``WSRT``, or nothing for a layout of the user's."""
        name = self.layout.upper() if isinstance(self.layout, str) else ""
        return name if name in ("LOFAR", "WSRT") else ""

    @property
    def effect_names(self) -> tuple[str, ...]:
        """The effects as a tuple, without repeats."""
        listed = self._defaults["effects"] if self.effects is None else self.effects
        names = (name.strip().lower() for name in (listed.split(",") if isinstance(listed, str) else listed))
        return tuple(dict.fromkeys(name for name in names if name not in ("", "none")))

    def completed(self) -> "Scenario":
        """This scenario with the layout's defaults filled in."""
        defaults = dict(self._defaults)
        if self.snr is None and self.noise is None:
            defaults |= {"noise": 0.2} if self.telescope == "WSRT" else {"snr": 10.0}
        return replace(self, **{name: value for name, value in defaults.items() if getattr(self, name) is None})

    @property
    def _defaults(self) -> dict:
        return _WSRT if self.telescope == "WSRT" else _LOFAR
