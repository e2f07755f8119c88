"""What the editing found, in names and dates."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchkf.vlbi.estimation.editing import Setup
from torchkf.vlbi.estimation.faults import Edits, Kind
from torchkf.vlbi.estimation.noise import NoiseLevels
from torchkf.vlbi.model.reduction import Reduced
from torchkf.vlbi.solution import ClockBreak

_SLIDE_DAYS = 10 / 1440
_NOISE_KEYS = {
    "clock": "clock_ps_per_root_day",
    "clock_rate": "clock_rate_ps_per_day_per_root_day",
    "wet": "wet_mm_per_root_day",
    "gradient": "gradient_mm_per_root_day",
    "jitter": "jitter_ps",
    "turbulence": "turbulence_mm",
    "added": "added_ps",
}


def reference_clock(data: Reduced, setup: Setup) -> int:
    """Of the stations that observe often: the fewest breaks, then the least wander over six hours."""
    counts = np.bincount(data.pair[setup.edits.used].ravel(), minlength=len(data.sites))
    breaks = np.bincount(
        [station for station, _ in (*setup.edits.of(Kind.BREAK), *setup.edits.of(Kind.RATE_BREAK))],
        minlength=len(counts),
    )
    wander = setup.noise["clock"] * 0.25 + setup.noise["clock_rate"] * 0.25**3 / 3
    return int(np.lexsort((wander, breaks, counts < np.median(counts) / 2))[0])


def clock_breaks(data: Reduced, edits: Edits) -> tuple[ClockBreak, ...]:
    """In order of time, with the steps of one slide joined."""
    events: list[ClockBreak] = []
    mjd = data.epochs.mjd
    for (station, epoch), (size, sigma) in edits.of(Kind.BREAK).items():
        seen = data.epoch[edits.used & (data.pair == station).any(axis=1)]
        span = float(mjd[epoch]), float(mjd[seen[seen < epoch].max(initial=0)])
        event = ClockBreak(data.session.stations[station].name, *span, size.item() / 1000, sigma.item() / 1000)
        if events and _is_one_slide(events[-1], event):
            first = events.pop()
            event = replace(event, after_mjd=first.after_mjd, size_ns=first.size_ns + event.size_ns)
        events.append(event)
    return tuple(sorted(events, key=lambda event: event.mjd))


def rate_breaks(data: Reduced, edits: Edits) -> list[dict[str, Any]]:
    """The changes of a clock's rate, as ``summary.json`` lists them."""
    return [
        {
            "station": data.session.stations[station].name,
            "mjd": data.epochs.mjd[epoch].item(),
            "ns_per_day": size.item() / 1000,
        }
        for (station, epoch), (size, _) in edits.of(Kind.RATE_BREAK).items()
    ]


def bad_stretches(data: Reduced, edits: Edits) -> list[dict[str, Any]]:
    """The stretches that were left out, as ``summary.json`` lists them."""
    return [
        {
            "station": data.session.stations[stretch.station].name,
            "start_mjd": data.epochs.mjd[stretch.first].item(),
            "end_mjd": data.epochs.mjd[stretch.last].item(),
            "delays": int(stretch.rows(data).sum()),
        }
        for stretch in edits.stretches
    ]


def _is_one_slide(first: ClockBreak, second: ClockBreak) -> bool:
    """A real clock can take a few scans to reach its new level."""
    soon = second.after_mjd - first.mjd < _SLIDE_DAYS
    return first.station == second.station and soon and first.size_ns * second.size_ns > 0


def bad_sources(data: Reduced, edits: Edits) -> tuple[str, ...]:
    """Those far from their a-priori position, and those of which no position explains most delays."""
    judged = ~edits.in_stretches(data)
    source = data.session.observations.source[judged]
    rejected = np.bincount(source, ~edits.used[judged])
    hopeless = np.flatnonzero((rejected >= 4) & (rejected > np.bincount(source) / 2))
    bad = {index for (index,) in edits.of(Kind.SOURCE)} | set(hopeless.tolist())
    return tuple(sorted(data.session.sources[index].name for index in bad))


def noise_report(data: Reduced, noise: NoiseLevels) -> dict[str, Any]:
    """The learnt levels as standard deviations."""
    pole, ut1 = np.sqrt(noise.values[:2]).tolist()
    stations = {
        station.name: {key: float(np.sqrt(noise.whole(name)[index])) for name, key in _NOISE_KEYS.items()}
        for index, station in enumerate(data.session.stations)
    }
    return {"pole_mas_per_root_day": pole, "ut1_ms_per_root_day": ut1, "stations": stations}


def zenith_hydrostatic(data: Reduced) -> np.ndarray:
    """mm (T, S), NaN where a station does not observe."""
    series = np.full((len(data.epochs.seconds), len(data.sites)), np.nan)
    series[data.epoch[:, None], data.pair] = 1000 * data.zenith_hydrostatic
    return series
