"""Whether the sky that a station found is the one that was expected."""

from collections import defaultdict
from collections.abc import Sequence

import torch

from torchkf.imaging.pipeline.film import SourceAtStep
from torchkf.imaging.recording import Recording
from torchkf.imaging.sky.catalogue import Catalogue

# A sky of satellites is all points. In focus, the ones that are found explain more than this share of the power.
_FOCUSED_SATELLITES = 0.35
# Known sources are expected above this sine of elevation.
_HIGH = 0.25
# These two outshine the rest of the fixed sky, and have nearly the same flux. The dipoles' beams can make one of them
# this share of the other; anything fainter is a ghost, which gains solved on the wrong sky put where it was expected.
_BRIGHTEST, _GHOST_SHARE = ("Cas A", "Cyg A"), 0.15
# Of the brightest sources, those on a list of satellites hold at least this share of the power.
_LEADING, _LISTED_SHARE = 8, 0.7
_ADVICE = "Check the time, the frequency and the antennas"


def doubt(
    part: Recording,
    known: Catalogue,
    radius: float,
    sources: Sequence[SourceAtStep],
    numbers: Sequence[int],
    share: float,
    of_gains: str | None,
) -> str | None:
    """The sign of a wrong time, a wrong frequency, a wrong list or bad gains, if there is one.

    ``sources`` are a stretch's rows with their ``numbers``, and ``share`` is the power that point sources explain.
    ``of_gains`` is a sign that solved gains gave.
    """
    expected = known.above(max(_HIGH, (1 - radius**2) ** 0.5)).names
    # Only LOFAR's recordings ask to be equalised.
    tiles = "; all-sky data of the high band need --hba-dipoles" * (part.equalise and part.frequency >= 100e6)
    advice = _ADVICE + tiles
    if expected and sources and not any(source.name for source in sources):
        return f"none of the known sources is seen where it should be. {advice}"
    if not expected and not part.sidereal and share < _FOCUSED_SATELLITES:
        return "the image looks out of focus; give a source list with --catalogue, so that gains can be solved"
    if not sources:
        return f"no point source stands out; if there should be some, the gains or the settings are wrong{tiles}"
    misfit = _misfit(expected, _usual_fluxes(sources, numbers), listed=bool(part.source_lists)) if expected else None
    if expected and not part.sidereal and share < _FOCUSED_SATELLITES:
        # Gains solved on a wrong list bring one listed place into focus, and smear the rest of the sky.
        misfit = misfit or f"the sources that stand out hold only {share:.0%} of the power"
    misfit = misfit or of_gains
    return misfit and f"the sky that was found does not fit the known sources: {misfit}. {advice}"


def _usual_fluxes(sources: Sequence[SourceAtStep], numbers: Sequence[int]) -> list[tuple[float, str]]:
    """The median flux and the name of each source that is there for half the steps, brightest first."""
    rows = defaultdict(list)
    for number, source in zip(numbers, sources, strict=True):
        rows[number].append(source)
    steps = len({source.step for source in sources})
    usual = [
        (float(torch.tensor([row.flux for row in seen]).median()), max(row.name for row in seen))
        for seen in rows.values()
        if 2 * len(seen) >= steps
    ]
    return sorted(usual, reverse=True)


def _misfit(expected: Sequence[str], found: list[tuple[float, str]], *, listed: bool) -> str | None:
    if listed and found:
        leading = found[: min(_LEADING, len(expected))]
        share = sum(flux for flux, name in leading if name) / sum(flux for flux, _ in leading)
        return f"only {share:.0%} of the brightest sources' power is on the list" if share < _LISTED_SHARE else None
    fluxes = {name: flux for flux, name in reversed(found)}
    brightest = max((flux for name, flux in fluxes.items() if name not in ("", "Sun")), default=0)
    missing = [name for name in _BRIGHTEST if name in expected and fluxes.get(name, 0) <= _GHOST_SHARE * brightest]
    return f"{' and '.join(missing)} should be bright, and {'are' if missing[1:] else 'is'} not" if missing else None
