"""A sequence of covariance matrices, as every reader returns it."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf._support.geodesy import SPEED_OF_LIGHT, is_on_earth
from torchkf.imaging.geometry import baseline_lengths
from torchkf.imaging.sky.catalogue import Catalogue, bright_sources, empty_catalogue, interpolate
from torchkf.imaging.sky.celestial import Site

MAX_ANTENNAS = 1024
_YEARS_1900_TO_2200 = (-2.2e9, 7.2e9)
# Above this frequency the built-in sources no longer dominate the sky.
_BRIGHT_SOURCE_LIMIT_HZ = 500e6


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """Covariance matrices of one array at one frequency.

    Attributes:
        covariance: (step, polarisation, antenna, antenna), complex and Hermitian. NaN marks a missing entry; a
            diagonal of zeros or NaN means that there are no autocorrelations.
        positions: (antenna, 3), east, north and up in metres.
        frequency: Hz.
        times: (step,), float64 seconds, increasing; since 1970 (UTC) if there is a ``site``.
        site: where the array stands. Without it, nothing is known of the sky's rotation or of its sources.
        samples: independent samples in a matrix (bandwidth times integration time), if known.
        gains: (polarisation, antenna), with ``measured[i, j] = g[i] true[i, j] conj(g[j])``; 0 or NaN if dead.
        source_lists: known directions at some times, for a sky of satellites, as `read_recordings` gives them.
        sidereal: whether the sources turn with the stars.
        equalise: whether to scale every receiver to unit power, as suits receivers dominated by the sky's noise.
        min_baseline: wavelengths. Shorter baselines see diffuse emission and are not used to find or calibrate on
            point sources.
        name: for messages and titles.

    Raises:
        InputError: A field has the wrong type or shape, or an impossible value.
    """

    covariance: Tensor
    positions: Tensor
    frequency: float
    times: Tensor
    site: Site | None = None
    samples: float | None = None
    gains: Tensor | None = None
    source_lists: tuple[Catalogue, ...] = ()
    sidereal: bool = True
    equalise: bool = False
    min_baseline: float = 0.0
    name: str = "recording"

    def __post_init__(self) -> None:
        problem = self._type_problem() or self._shape_problem() or self._value_problem()
        if problem:
            raise InputError(f"{self.name}: {problem}")

    def _type_problem(self) -> str | None:
        for key in ("covariance", "positions", "times", *(() if self.gains is None else ("gains",))):
            if not isinstance(value := getattr(self, key), Tensor):
                return f"the {key} must be a tensor, not {type(value).__name__}"
        return None if isinstance(self.site, Site | None) else "the site must be a Site(latitude, longitude)"

    def _shape_problem(self) -> str | None:
        shape = tuple(self.covariance.shape)
        if len(shape) != 4 or shape[2] != shape[3] or 0 in shape or not self.covariance.is_complex():
            return f"the covariance must be complex, of shape (step, polarisation, antenna, antenna), not {shape}"
        if not 3 <= shape[2] <= MAX_ANTENNAS:
            return f"{shape[2]} antennas, where 3 to {MAX_ANTENNAS} are supported"
        expected = {"positions": (shape[2], 3), "times": shape[:1], "gains": shape[1:3]}
        for key, wanted in expected.items():
            if (value := getattr(self, key)) is not None and tuple(value.shape) != wanted:
                return f"the {key} have shape {tuple(value.shape)} where the covariance needs {wanted}"
        if self.times.dtype != torch.float64 or self.positions.dtype != torch.float64:
            return "the times and the positions must be float64"
        return None

    def _value_problem(self) -> str | None:
        if not 1 <= self.frequency < 1e15:
            return f"{self.frequency} is not a frequency in Hz"
        if not (self.positions.abs() < 1e8).all() or baseline_lengths(self.positions[:, :2]).max() == 0:
            return "the antenna positions must be finite, in metres, and not all the same"
        if is_on_earth(self.positions.mean(0).tolist()):
            return "the antenna positions are Earth-centred; give them as east, north and up of a point in the array"
        if not ((self.times > _YEARS_1900_TO_2200[0]) & (self.times < _YEARS_1900_TO_2200[1])).all():
            return "the times must be seconds since 1970, between the years 1900 and 2200"
        if (backward := (self.times.diff() <= 0).nonzero()).numel():
            return f"the time of step {int(backward[0]) + 1} is not later than that of the step before"
        if self.site is not None and not (abs(self.site.latitude) <= 90 and abs(self.site.longitude) <= 360):
            return f"latitude {self.site.latitude} and longitude {self.site.longitude} are not a place in degrees"
        if self.samples is not None and not 1 <= self.samples < math.inf:
            return f"the number of samples must be at least 1, not {self.samples}"
        if not self.min_baseline >= 0:
            return f"min_baseline must be at least 0, not {self.min_baseline}"
        step = first_asymmetric_step(self.covariance)
        return None if step is None else f"the matrix of step {step} is not Hermitian"

    def __len__(self) -> int:
        return len(self.times)

    @property
    def wavelength(self) -> float:
        """Metres."""
        return SPEED_OF_LIGHT / self.frequency

    @property
    def resolution(self) -> float:
        """The wavelength over the longest horizontal baseline, in radians."""
        return self.wavelength / float(baseline_lengths(self.positions[:, :2]).max())

    def steps(self, start: int, stop: int) -> "Recording":
        """A part of the recording."""
        return replace(self, covariance=self.covariance[start:stop], times=self.times[start:stop])

    def catalogue(self, time: float) -> Catalogue:
        """The known sources above the horizon at ``time``."""
        if self.source_lists:
            return interpolate(self.source_lists, time).above(0)
        if self.site is not None and self.sidereal and self.frequency < _BRIGHT_SOURCE_LIMIT_HZ:
            return bright_sources(self.site, time).above(0)
        return empty_catalogue(time)


def first_asymmetric_step(covariance: Tensor) -> int | None:
    """The first step of (step, ..., n, n) that is not Hermitian to single precision, if there is one."""
    for step, matrix in enumerate(covariance):
        if ((matrix - matrix.mH).abs() > 1e-4 * matrix.abs().nan_to_num(0, 0, 0).max()).any():
            return step
    return None


def parse_time(text: object, where: str) -> float:
    """Seconds since 1970 from ISO 8601 text, which is UTC unless it says otherwise."""
    try:
        moment = datetime.fromisoformat(str(text).strip().upper())
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except (ValueError, OverflowError) as error:
        raise InputError(f"{where}: {str(text)[:40]!r} is not a time such as 2020-11-11T13:08:07") from error


def format_time(seconds: float) -> str:
    """ISO 8601 text in UTC, to the millisecond and without a zone."""
    return datetime.fromtimestamp(round(seconds, 3), UTC).replace(tzinfo=None).isoformat(timespec="milliseconds")
