"""What ``torchkf image`` prints."""

from collections.abc import Iterator

from torchkf.imaging.pipeline.film import Film
from torchkf.imaging.synthesis.field import View

_LISTED = 20


def report(film: Film) -> Iterator[str]:
    """The transients and, from visibilities, the other variable sources."""
    lines = _field_lines(film) if isinstance(film.canvas, View) else _station_lines(film)
    yield from lines[:_LISTED]
    if len(lines) > _LISTED:
        tables = "transients.csv and variability.csv" if isinstance(film.canvas, View) else "transients.csv"
        yield f"and {len(lines) - _LISTED} more in {tables}"


def basis(film: Film) -> str:
    """A few words on what the film was made from."""
    if isinstance(film.canvas, View):
        (facts,) = film.stretches
        outside = f", and {count} subtracted outside the field" if (count := len(facts["outside_sources"])) else ""
        return (
            f"{facts['column']}; {len(film.light_curves)} sources{outside}; noise {facts['step_noise']:.3g} Jy a step"
        )
    return "gains: " + ", ".join(sorted({stretch["gains"] for stretch in film.stretches}))


def _station_lines(film: Film) -> list[str]:
    return [
        f"transient at step {row.step}: azimuth {row.azimuth_deg:.1f}, elevation {row.elevation_deg:.1f}, "
        f"flux {row.flux:.3g}, {row.significance:.0f} sigma"
        for row in film.transients
    ]


def _field_lines(film: Film) -> list[str]:
    places = {
        curve.number: f"source {curve.number} at RA {curve.ra_deg[0]:.5f}, Dec {curve.dec_deg[0]:.5f}"
        for curve in film.light_curves
    }
    lines, active, flaring = [], set(), set()
    for row, number in zip(film.sources, film.source_numbers, strict=True):
        if row.significance <= 0:
            active.discard(number)
        elif number not in active:
            active.add(number)
            flaring.add(number)
            lines.append(
                f"transient at step {row.step}: {places[number]}, flux {row.flux:.3g}, {row.significance:.0f} sigma"
            )
    for curve in film.light_curves:
        if curve.variability.variable and curve.number not in flaring:
            mean, modulation = curve.variability.mean, curve.variability.modulation
            lines.append(f"variable: {places[curve.number]}, mean flux {mean:.3g}, modulation {modulation:.1%}")
    return lines
