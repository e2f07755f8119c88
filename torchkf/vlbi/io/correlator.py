"""From the group delays of a vgosDB to ionosphere-free ones, with as much of an analyst's work as its wrapper lists."""

from dataclasses import replace
from typing import NamedTuple
from warnings import warn

import numpy as np

from torchkf.vlbi.ambiguities import Ambiguities, receiver_constants, rounded_counts
from torchkf.vlbi.io.wrapper import Database
from torchkf.vlbi.model.ionosphere import band_weights, effective_frequency

_IONOSPHERE = "Cal-SlantPathIonoGroup"
STUBS = (
    *("GroupDelay", "GroupDelayFull", "NumGroupAmbig", "AmbigSize", "SBDelay", "QualityCode", "DataFlag"),
    *("ChannelInfo", "EffFreq", "RefFreq", "DiffTec", _IONOSPHERE),
)
_GOOD_FRINGES = [b"5", b"6", b"7", b"8", b"9"]
_USUAL_MHZ = {"X": 8550.0, "S": 2290.0}  # effective frequencies of the IVS's S/X sessions
_BROADBAND_MHZ = 2000.0  # a wider span of channels lets the correlator fit the ionosphere itself
_LOWEST_X_MHZ = 7500.0


class GroupDelays(NamedTuple):
    """Delays and sigmas (M,) in seconds, and for each test that they must pass, which of them fail it."""

    delay: np.ndarray
    sigma: np.ndarray
    ambiguities: Ambiguities | None
    failures: dict[str, np.ndarray]


class _Band:
    """One band's files. Each is read when it is asked for, since an analyst's database needs few of them."""

    def __init__(self, database: Database, name: str, rows: int) -> None:
        self.database, self.name, self.rows = database, name, rows

    def has(self, stub: str) -> bool:
        return self.database.holds("observation", stub, self.name)

    def lists(self, stub: str) -> bool:
        return self.database.lists("observation", stub, self.name)

    def numbers(self, stub: str, variable: str | None = None) -> np.ndarray:
        return self.database.require("observation", stub, self.name).numbers(variable or stub, self.rows)

    def or_nan(self, stub: str) -> np.ndarray:
        return self.numbers(stub) if self.has(stub) else np.full(self.rows, np.nan)

    @property
    def resolved(self) -> bool:
        return self.lists("GroupDelayFull") or self.lists("NumGroupAmbig")

    def delay(self) -> np.ndarray:
        """With the analyst's ambiguities, if there are any."""
        if self.lists("GroupDelayFull"):
            return self.numbers("GroupDelayFull")
        delay = self.numbers("GroupDelay")
        return delay + self.numbers("NumGroupAmbig") * self.numbers("AmbigSize") if self.resolved else delay

    def failures(self) -> dict[str, np.ndarray]:
        found = {}
        if (codes := self.database.optional("observation", "QualityCode", self.name)) is not None:
            good = np.isin(codes.characters("QualityCode", self.rows), _GOOD_FRINGES)
            found[f"a quality code other than 5 to 9 in {self.name} band"] = ~good
        if self.has("DataFlag"):
            found[f"a data flag other than 0 in {self.name} band"] = self.numbers("DataFlag") != 0
        return found

    def channels(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle of each channel in MHz and its weight in the fringe fit, both (M, K)."""
        file = self.database.require("observation", "ChannelInfo", self.name)
        count = file.shape("ChannelFreq")[-1]
        frequency = file.numbers("ChannelFreq", self.rows, (count,))
        weight = np.ones_like(frequency)
        if "NumChannels" in file:
            weight *= np.arange(count) < file.numbers("NumChannels", self.rows)[:, None]
        if "ChanAmpPhase" in file:
            weight *= file.numbers("ChanAmpPhase", self.rows, (count, 2))[..., 0]
        if "NumAp" in file:
            periods = np.maximum(file.numbers("NumAp", self.rows, (count, 2)), 0)  # of each sideband
            weight *= periods.sum(axis=-1)
            if "SampleRate" in file:
                quarter = file.numbers("SampleRate", self.rows)[:, None] / 4e6
                frequency = np.where(frequency > 0, frequency + quarter * ((periods > 0) @ [-1, 1]), 0)
        return frequency, weight

    def frequency(self) -> np.ndarray | None:
        """The effective frequency (M,) in MHz."""
        if self.has("ChannelInfo"):
            return effective_frequency(*self.channels())
        return self.numbers("EffFreq", "FreqGroupIono") if self.has("EffFreq") else None

    def is_narrow(self) -> bool:
        """Whether this is known to be a single band, and not the broadband delay of VGOS under the name of X."""
        if self.database.lists("observation", "DiffTec"):
            return False
        if self.has("ChannelInfo"):
            frequency = self.channels()[0]
            return bool(np.ptp(frequency[frequency > 0]) < _BROADBAND_MHZ) if (frequency > 0).any() else False
        return self.has("RefFreq") and bool(np.median(self.numbers("RefFreq")) > _LOWEST_X_MHZ)


@np.errstate(all="ignore")
def read_delays(database: Database, pair: np.ndarray) -> GroupDelays:
    """The delays of the observations between the stations ``pair`` (M, 2)."""
    x, s = (_Band(database, name, len(pair)) for name in "XS")
    sigma, failures = x.numbers("GroupDelay", "GroupDelaySig"), x.failures()
    if x.resolved and (stored := _stored_ionosphere(x)) is not None:
        correction, error, flagged = stored
        failures |= s.failures() | {"a flag on the ionosphere correction": flagged}
        frequencies = [band.frequency() for band in (x, s)]
        ambiguities = None
        if frequencies[0] is not None and frequencies[1] is not None:
            ambiguities = _ambiguities([x, s], band_weights(frequencies[0], frequencies[1]))
        return GroupDelays(x.delay() - correction, np.hypot(sigma, error), ambiguities, failures)
    if s.lists("GroupDelay"):
        bands, weights = [x, s], band_weights(_frequency(x), _frequency(s))
        sigma = np.hypot(weights[:, 0] * sigma, weights[:, 1] * s.numbers("GroupDelay", "GroupDelaySig"))
        failures |= s.failures() | {"too few channels for an effective frequency": ~np.isfinite(weights[:, 0])}
    elif s.lists("QualityCode") or x.is_narrow():
        warn(f"{database.origin}: has no S-band delays, so the ionosphere stays in those of X band", stacklevel=2)
        bands, weights = [x], np.ones((len(pair), 1))
    else:  # The correlator has taken the ionosphere out of broadband delays, and they need no resolving.
        return GroupDelays(x.delay(), sigma, None, failures)
    delay = (weights * np.column_stack([band.delay() for band in bands])).sum(axis=1)
    for band in bands:
        if not (band.resolved or (band.has("SBDelay") and band.has("AmbigSize"))):
            warn(
                f"{database.origin}: lacks SBDelay or AmbigSize to resolve {band.name} band's ambiguities", stacklevel=2
            )
    ambiguities = _ambiguities(bands, weights)
    good = ~np.any([np.zeros(len(pair), dtype=bool), *failures.values()], axis=0)
    constants = receiver_constants(ambiguities[good], pair[good], np.full((pair.max() + 1, 2), np.nan))
    ambiguities, change = ambiguities.changed(rounded_counts(ambiguities, pair, constants) - ambiguities.count)
    return GroupDelays(delay + change, sigma, ambiguities, failures)


def _stored_ionosphere(x: _Band) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The correction, its sigma and where it is flagged; None without one, or for a file that only holds its place."""
    file = x.database.get("observation", _IONOSPHERE, "X")
    if file is None:
        return None
    flag = f"{_IONOSPHERE}DataFlag"
    flagged = file.numbers(flag, x.rows) != 0 if flag in file else np.zeros(x.rows, dtype=bool)
    correction, error = (file.numbers(name, x.rows, (2,))[:, 0] for name in (_IONOSPHERE, f"{_IONOSPHERE}Sigma"))
    return (correction, error, flagged) if correction[~flagged].any() else None


def _frequency(band: _Band) -> np.ndarray:
    if (frequency := band.frequency()) is not None:
        return frequency
    usual = _USUAL_MHZ[band.name]
    warn(f"{band.database.origin}: lacks the channels of {band.name} band; {usual:.0f} MHz is assumed", stacklevel=2)
    return np.full(band.rows, usual)


def _ambiguities(bands: list[_Band], weights: np.ndarray) -> Ambiguities:
    """As the database has them: the analyst's counts, or none."""
    rows = len(weights)
    count, spacing, step = np.zeros((3, rows, 2))
    raw, excess = np.full((2, rows, 2), np.nan)
    for index, band in enumerate(bands):
        if band.has("AmbigSize") and band.has("GroupDelay"):
            raw[:, index], size = band.numbers("GroupDelay"), band.numbers("AmbigSize")
            spacing[:, index] = size = np.where((size > 1e-10) & (size < 1e-4), size, 0)
            step[:, index] = np.nan_to_num(weights[:, index] * size, posinf=0, neginf=0)
            if not band.resolved:
                excess[:, index] = raw[:, index] - band.or_nan("SBDelay")
            elif band.has("GroupDelayFull") or band.has("NumGroupAmbig"):
                count[:, index] = np.round((band.delay() - raw[:, index]) / size)
    found = Ambiguities(np.where(np.abs(count) < 1e9, count, 0).astype(int), spacing, step, excess, raw @ [-1, 1])
    return replace(found, excess=np.where(np.abs(excess) < 1, excess, np.nan))
