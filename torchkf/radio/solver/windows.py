"""Terms that every spectral window has to itself, tracked one window at a time.

Nothing ties the windows together, so this gives what one dense state would, at a cost that grows only as their number.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean, mode

import torch
from torch import Tensor

from torchkf.radio.equation import MeasurementEquation
from torchkf.radio.jones.term import JonesTerm
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import Changed, StepSource
from torchkf.radio.solver.verdict import Summary
from torchkf.visibilities.data import Observation, Visibilities
from torchkf.visibilities.solutions.tables import Solutions, SolutionTable, over_windows

_LARGEST_STATE = 600  # values, up to which one pass over all the windows is the quicker


def windows_apart(observation: Observation, terms: Sequence[JonesTerm]) -> bool:
    """Whether these terms can be tracked window by window, and are too many to track together."""
    quantities = [quantity for term in terms for quantity in term.quantities]
    size = len(observation.stations) * len(observation.channel_windows.unique())
    size *= sum(len(quantity.labels) or 1 for quantity in quantities)
    return all(quantity.per == "window" for quantity in quantities) and size > _LARGEST_STATE


def track_windows(
    track: Callable[[StepSource, str | None], Calibration], source: StepSource, reference: str | None, usable: Tensor
) -> Calibration:
    """``track`` takes a window's data and the reference station. Channels that are not ``usable`` have no data."""
    windows, parts = source.observation.channel_windows.cpu(), dict[int, Calibration]()
    for window in windows[usable.cpu()].unique().tolist():
        parts[window] = track(_window(source, (windows == window).nonzero()[:, 0]), reference)
        reference = reference or parts[window].summary["reference"]
    first = next(iter(parts.values()))
    each = [parts.get(window) for window in range(int(windows.max()) + 1)]
    old, observation = first.equation, source.observation.to(first.tracked.device)

    def merged(pick: Callable[[Calibration], Solutions]) -> Solutions:
        tables = {
            name: _table(table, [pick(part).tables[name] if part else None for part in each], observation)
            for name, table in pick(first).tables.items()
        }
        return replace(pick(first), tables=tables)

    return replace(
        first,
        solutions=merged(lambda part: part.solutions),
        filtered=merged(lambda part: part.filtered),
        values={name: torch.cat([(part or first).values[name] for part in each], 2) for name in first.values},
        equation=MeasurementEquation(observation, old.sky, list(old.terms), directions=old.division, dtype=old.dtype),
        summary=_summary([part.summary for part in parts.values()]),
        tracked=torch.stack([part.tracked for part in parts.values()]).any(0),
        chi2_before=torch.stack([part.chi2_before for part in parts.values()]).nanmean(0),
        chi2_after=torch.stack([part.chi2_after for part in parts.values()]).nanmean(0),
    )


def _window(source: StepSource, channels: Tensor) -> StepSource:
    def change(step: Visibilities) -> Visibilities:
        model = None if step.model is None else step.model[:, channels]
        return replace(step, data=step.data[:, channels], weight=step.weight[:, channels], model=model)

    whole = source.observation
    band = {"frequencies": whole.frequencies[channels], "channel_widths": whole.channel_widths[channels]}
    return Changed(source, change, replace(whole, windows=None, **band))  # type: ignore[arg-type]


def _table(like: SolutionTable, parts: Sequence[SolutionTable | None], observation: Observation) -> SolutionTable:
    place, numbers = list(like.axes).index("freq"), torch.arange(len(parts))

    def stacked(name: str, missing: float) -> Tensor:
        arrays = (
            torch.full_like(getattr(like, name), missing) if part is None else getattr(part, name) for part in parts
        )
        return torch.stack([array.select(place, 0) for array in arrays], place)

    axes = dict(("window", numbers) if name == "freq" else (name, labels) for name, labels in like.axes.items())
    values, sigmas, weights = stacked("values", torch.nan), stacked("sigmas", torch.nan), stacked("weights", 0)
    return over_windows(SolutionTable(like.kind, axes, values, sigmas=sigmas, weights=weights), observation.to("cpu"))


def _summary(parts: Sequence[Summary]) -> Summary:
    """Figures are means over the windows, and a station has the fault that it has in most of those with data."""
    stations = {}
    for name in parts[0]["stations"]:
        entries = [part["stations"][name] for part in parts]
        entries = [entry for entry in entries if entry["fault"] != "no data"] or entries
        stations[name] = entries[0] | {
            "steps": max(entry["steps"] for entry in entries),
            "unexplained": fmean(entry["unexplained"] for entry in entries),
            "fault": mode(entry["fault"] for entry in entries),
        }
    means = {key: fmean(part[key] for part in parts) for key, value in parts[0].items() if isinstance(value, float)}
    # A window with next to no signal has much of it unexplained, and that says little of the run.
    signals = [max(part["reduced_chi2_after"] / max(part["residual"], 1e-6) ** 2, 1e-30) for part in parts]
    means["unexplained"] = fmean([part["unexplained"] for part in parts], signals)
    means["residual"] = fmean([part["residual"] ** 2 for part in parts], signals) ** 0.5
    jumps = sorted({(jump["step"], jump["station"]) for part in parts for jump in part["jumps"]})
    return parts[0] | means | {"stations": stations, "jumps": [{"step": step, "station": name} for step, name in jumps]}
