"""A simulated ionosphere: travelling waves on top of turbulence that the wind carries across the array."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchkf._support.errors import InputError

_TECU_PER_RADIAN_AT_150_MHZ = 150e6 / 8.44797245e9
_TURBULENT_SCALES = (200.0, 200e3)  # wavelengths, metres
_TURBULENT_TERMS, _FINE_TERMS, _GUST_TERMS = 128, 48, 6
_FINE_SCALES, _FINE_SPEEDS = (600.0, 5e3), (100.0, 1500.0)  # metres, and metres a second
_GUST_PERIODS = (200.0, 10e3)  # seconds

PlaneWaves = tuple[Tensor, Tensor, Tensor]  # amplitudes (k,), wave vectors (k, 2) and angular frequencies (k,)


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
        slope: Exponent of the turbulence's structure function, by default Kolmogorov's 5/3. Above 2 it stands
            for a spectrum that falls as steeply.
        elongation: How many times longer than wide the turbulent cells are.
        boiling: Most speed, as a share of the wind, at which the cells also move at random.
        gusts: Most rms of the logarithm of the turbulence's amplitude, which then changes within minutes to hours.
        fine_structure: The rms of cells about a kilometre wide that cross a station within seconds, as a share
            of the rms difference that the turbulence makes over 1 km. By default there are none.
    """

    waves: int = 3
    wave_amplitude: tuple[float, float] = (0.05, 0.4)
    wave_period: tuple[float, float] = (600.0, 2400.0)
    wavelength: tuple[float, float] = (100e3, 300e3)
    diffractive_scale: tuple[float, float] = (5e3, 40e3)
    wind: tuple[float, float] = (30.0, 150.0)
    slope: tuple[float, float] | None = None
    elongation: tuple[float, float] = (1.0, 1.0)
    boiling: float = 0.0
    gusts: float = 0.0
    fine_structure: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for name, value in ((field.name, getattr(self, field.name)) for field in fields(self)):
            if name not in ("waves", "boiling", "gusts"):
                if value is not None or name not in ("slope", "fine_structure"):
                    check_range(name, value)
            elif not 0 <= value < math.inf:
                raise InputError(f"{name} must not be negative, not {value}")


def simulate_tec(
    ground: Tensor, times: Tensor, weather: Weather | None = None, *, generator: torch.Generator | None = None
) -> Tensor:
    """TEC (T, stations) in TECU above stations at ``ground`` (stations, 2) in metres, at ``times`` (T,) in seconds."""
    weather = weather or Weather()
    seconds = (times - times[0]).to(ground)
    waves = _summed(_waves(weather, generator), ground, seconds, generator)
    cells = _turbulence(weather, generator)
    turbulence = _summed(cells, ground, seconds, generator)
    if weather.fine_structure is not None:
        size = (
            log_uniform(weather.fine_structure, 1, generator) * _structure(cells[0], cells[1].norm(dim=-1), 1e3).sqrt()
        )
        turbulence = turbulence + _summed(_fine_structure(size, generator), ground, seconds, generator)
    if weather.gusts:
        level = weather.gusts * _uniform(1, generator).to(ground)
        turbulence = turbulence * torch.exp(level * wander(seconds, 1, _GUST_PERIODS, generator))
    return waves + turbulence


def wander(seconds: Tensor, count: int, periods: tuple[float, float], generator: torch.Generator | None) -> Tensor:
    """``count`` independent smooth series (T, count) of unit rms, made of waves with such ``periods``."""
    frequency = (math.tau / log_uniform(periods, count * _GUST_TERMS, generator)).to(seconds)
    terms = torch.sin(seconds[:, None] * frequency + _angles(len(frequency), generator).to(seconds))
    return terms.unflatten(-1, (count, _GUST_TERMS)).sum(-1) * (2 / _GUST_TERMS) ** 0.5


def ground_plane(positions: Tensor) -> Tensor:
    """Geocentric positions (stations, 3) as (stations, 2) in the plane that fits them best."""
    centred = positions - positions.mean(0)
    return centred @ torch.linalg.svd(centred, full_matrices=False).Vh[:2].mT


def random_layout(stations: int, generator: torch.Generator | None = None) -> Tensor:
    """Ground positions (stations, 2) in metres: a core 0.2 to 3 km wide, and up to 60 % outliers out to 60 km."""
    core = log_uniform((100.0, 1500.0), 1, generator) * log_uniform((0.1, 2.0), stations, generator)
    outlying = log_uniform((2e3, float(log_uniform((10e3, 60e3), 1, generator))), stations, generator)
    outliers = int(0.6 * stations * torch.rand((), generator=generator))
    radius = torch.cat([outlying[:outliers], core[outliers:]])
    return radius[:, None] * _directions(stations, generator)


def log_uniform(bounds: tuple[float, float], count: int, generator: torch.Generator | None) -> Tensor:
    """``count`` draws between two positive bounds."""
    return bounds[0] * (bounds[1] / bounds[0]) ** _uniform(count, generator)


def check_range(name: str, bounds: tuple[float, float]) -> None:
    """Refuse bounds that `log_uniform` cannot draw from."""
    if len(bounds) != 2 or not 0 < bounds[0] <= bounds[1] < math.inf:
        raise InputError(f"{name} must be two positive numbers, the lower first, not {list(bounds)}")


def _waves(weather: Weather, generator: torch.Generator | None) -> PlaneWaves:
    count = weather.waves and int(torch.randint(1, weather.waves + 1, (), generator=generator))
    wavenumber = math.tau / log_uniform(weather.wavelength, count, generator)
    return (
        log_uniform(weather.wave_amplitude, count, generator),
        wavenumber[:, None] * _directions(count, generator),
        math.tau / log_uniform(weather.wave_period, count, generator),
    )


def _turbulence(weather: Weather, generator: torch.Generator | None) -> PlaneWaves:
    """Plane waves, one in each logarithmic band, that sum to the structure function (r / diffractive scale)^slope."""
    shortest, longest = _TURBULENT_SCALES
    band = math.log(longest / shortest) / _TURBULENT_TERMS
    place = torch.arange(_TURBULENT_TERMS) + _uniform(_TURBULENT_TERMS, generator)
    wavenumber = math.tau / longest * torch.exp(band * place)
    amplitude = wavenumber ** (-log_uniform(weather.slope or (5 / 3, 5 / 3), 1, generator) / 2)
    amplitude = (
        amplitude * _structure(amplitude, wavenumber, log_uniform(weather.diffractive_scale, 1, generator)) ** -0.5
    )
    # Long cells have little structure along their axis.
    direction, axis = _directions(_TURBULENT_TERMS, generator), _directions(1, generator)[0]
    direction = direction + (1 / log_uniform(weather.elongation, 1, generator) - 1) * (direction @ axis)[:, None] * axis
    wavevector = wavenumber[:, None] * direction / direction.norm(dim=-1, keepdim=True)
    scatter = weather.boiling * _uniform(1, generator) * _directions(_TURBULENT_TERMS, generator)
    velocity = log_uniform(weather.wind, 1, generator) * (_directions(1, generator) + scatter)
    return _TECU_PER_RADIAN_AT_150_MHZ * amplitude, wavevector, (wavevector * velocity).sum(-1)


def _fine_structure(rms: Tensor, generator: torch.Generator | None) -> PlaneWaves:
    wavenumber = math.tau / (log_uniform(_FINE_SCALES, 1, generator) * log_uniform((0.4, 2.5), _FINE_TERMS, generator))
    frequency = wavenumber * log_uniform(_FINE_SPEEDS, 1, generator) * _uniform(_FINE_TERMS, generator)
    amplitude = (rms * (2 / _FINE_TERMS) ** 0.5).expand(_FINE_TERMS)
    return amplitude, wavenumber[:, None] * _directions(_FINE_TERMS, generator), frequency


def _structure(amplitude: Tensor, wavenumber: Tensor, distance: Tensor | float) -> Tensor:
    """A wave of amplitude a in a random direction adds a^2 (1 - J0(k r)) to the mean square difference over r."""
    return (amplitude.square() * (1 - torch.special.bessel_j0(wavenumber * distance))).sum()


def _summed(waves: PlaneWaves, ground: Tensor, seconds: Tensor, generator: torch.Generator | None) -> Tensor:
    amplitude, wavevector, frequency = (each.to(ground) for each in waves)
    in_space = ground @ wavevector.mT + _angles(len(amplitude), generator).to(ground)
    in_time = seconds[:, None] * frequency
    return in_time.cos() @ (amplitude * in_space.cos()).mT + in_time.sin() @ (amplitude * in_space.sin()).mT


def _uniform(count: int, generator: torch.Generator | None) -> Tensor:
    return torch.rand(count, generator=generator, dtype=torch.float64)


def _angles(count: int, generator: torch.Generator | None) -> Tensor:
    return math.tau * _uniform(count, generator)


def _directions(count: int, generator: torch.Generator | None) -> Tensor:
    angle = _angles(count, generator)
    return torch.stack([angle.cos(), angle.sin()], -1)
