"""A simulated ionosphere: travelling waves on top of turbulence that the wind carries across the array."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchkf._support.errors import InputError

_TECU_PER_RADIAN_AT_150_MHZ = 150e6 / 8.44797245e9
_TURBULENT_SCALES = (200.0, 200e3)  # wavelengths, metres
_TURBULENT_TERMS = 128


@dataclass(frozen=True, kw_only=True)
class Weather:
    """Ranges from which each sequence draws its conditions, uniformly in the logarithm.

    Args:
        waves: Most travelling waves at once; each sequence has from one to this many.
        wave_amplitude: TECU.
        wave_period: Seconds.
        wavelength: Metres.
        diffractive_scale: Separation in metres at which the turbulent phase differs by 1 rad rms at 150 MHz.
        wind: Speed of the frozen turbulence, metres a second.
    """

    waves: int = 3
    wave_amplitude: tuple[float, float] = (0.05, 0.4)
    wave_period: tuple[float, float] = (600.0, 2400.0)
    wavelength: tuple[float, float] = (100e3, 300e3)
    diffractive_scale: tuple[float, float] = (5e3, 40e3)
    wind: tuple[float, float] = (30.0, 150.0)

    def __post_init__(self) -> None:
        if self.waves < 0:
            raise InputError(f"waves must not be negative, not {self.waves}")
        for field in fields(self)[1:]:
            check_range(field.name, getattr(self, field.name))


def simulate_tec(
    ground: Tensor, times: Tensor, weather: Weather | None = None, *, generator: torch.Generator | None = None
) -> Tensor:
    """TEC (T, stations) in TECU above stations at ``ground`` (stations, 2) in metres, at ``times`` (T,) in seconds."""
    weather = weather or Weather()
    waves, turbulence = _waves(weather, generator), _turbulence(weather, generator)
    amplitude, wavevector, frequency = (torch.cat(pair).to(ground) for pair in zip(waves, turbulence, strict=True))
    in_space = ground @ wavevector.mT + _angles(len(amplitude), generator).to(ground)
    in_time = (times - times[0]).to(ground)[:, None] * frequency
    return in_time.cos() @ (amplitude * in_space.cos()).mT + in_time.sin() @ (amplitude * in_space.sin()).mT


def random_layout(stations: int, generator: torch.Generator | None = None) -> Tensor:
    """Ground positions (stations, 2) in metres: a core 0.2 to 3 km wide, and up to 60 % outliers out to 60 km."""
    core = log_uniform((100.0, 1500.0), 1, generator) * log_uniform((0.1, 2.0), stations, generator)
    outlying = log_uniform((2e3, float(log_uniform((10e3, 60e3), 1, generator))), stations, generator)
    outliers = int(0.6 * stations * torch.rand((), generator=generator))
    radius = torch.cat([outlying[:outliers], core[outliers:]])
    return radius[:, None] * _directions(stations, generator)


def log_uniform(bounds: tuple[float, float], count: int, generator: torch.Generator | None) -> Tensor:
    """``count`` draws between two positive bounds."""
    return bounds[0] * (bounds[1] / bounds[0]) ** torch.rand(count, generator=generator, dtype=torch.float64)


def check_range(name: str, bounds: tuple[float, float]) -> None:
    """Refuse bounds that `log_uniform` cannot draw from."""
    if len(bounds) != 2 or not 0 < bounds[0] <= bounds[1] < math.inf:
        raise InputError(f"{name} must be two positive numbers, the lower first, not {list(bounds)}")


def _waves(weather: Weather, generator: torch.Generator | None) -> tuple[Tensor, Tensor, Tensor]:
    count = weather.waves and int(torch.randint(1, weather.waves + 1, (), generator=generator))
    wavenumber = math.tau / log_uniform(weather.wavelength, count, generator)
    return (
        log_uniform(weather.wave_amplitude, count, generator),
        wavenumber[:, None] * _directions(count, generator),
        math.tau / log_uniform(weather.wave_period, count, generator),
    )


def _turbulence(weather: Weather, generator: torch.Generator | None) -> tuple[Tensor, Tensor, Tensor]:
    """Plane waves, one in each logarithmic band, that sum to the structure function (r / diffractive scale)^(5/3)."""
    shortest, longest = _TURBULENT_SCALES
    band = math.log(longest / shortest) / _TURBULENT_TERMS
    place = torch.arange(_TURBULENT_TERMS) + torch.rand(_TURBULENT_TERMS, generator=generator, dtype=torch.float64)
    wavenumber = math.tau / longest * torch.exp(band * place)
    scale = log_uniform(weather.diffractive_scale, 1, generator)
    # A wave of amplitude a in a random direction adds a^2 (1 - J0(k r)) to the structure function.
    power = wavenumber ** (-5 / 3)
    power = power / (power * (1 - torch.special.bessel_j0(wavenumber * scale))).sum()
    wavevector = wavenumber[:, None] * _directions(_TURBULENT_TERMS, generator)
    velocity = log_uniform(weather.wind, 1, generator) * _directions(1, generator)[0]
    return _TECU_PER_RADIAN_AT_150_MHZ * power.sqrt(), wavevector, wavevector @ velocity


def _angles(count: int, generator: torch.Generator | None) -> Tensor:
    return math.tau * torch.rand(count, generator=generator, dtype=torch.float64)


def _directions(count: int, generator: torch.Generator | None) -> Tensor:
    angle = _angles(count, generator)
    return torch.stack([angle.cos(), angle.sin()], -1)
