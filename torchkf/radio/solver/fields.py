"""Several fields in one run: the flux scale passed from the known ones to the others, and one set of solutions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchkf._support.errors import InputError
from torchkf.radio.directions import Directions
from torchkf.radio.jones.station import ExponentialTerm
from torchkf.radio.jones.term import chain
from torchkf.radio.solver.constant.terms import Constants, by_feed
from torchkf.radio.solver.editing import shifted
from torchkf.radio.solver.result import Calibration
from torchkf.radio.solver.source import StepSource
from torchkf.radio.solver.verdict import Summary
from torchkf.visibilities.sky.model import SkyModel
from torchkf.visibilities.solutions.tables import Solutions

_MOST_STEPS = 64  # of a field, at which its amplitudes are compared


@dataclass(frozen=True)
class Target:
    """A field's data and its model.

    Attributes:
        sky: None if the steps bring their model.
        model: where the model comes from, in words.
        known: whether its flux is to be believed.
        assumed: whether it is a default point source, whose polarisation is unknown.
    """

    name: str
    source: StepSource
    sky: SkyModel | None
    model: str
    known: bool = True
    assumed: bool = False


def unknown_fields(targets: Sequence[Target]) -> list[int]:
    """Those that take their flux scale from the others. If none is known, the first sets it."""
    unknown = [number for number, target in enumerate(targets) if not target.known]
    return unknown[1:] if len(unknown) == len(targets) else unknown


def transfer_flux(targets: Sequence[Target], results: Sequence[Calibration]) -> list[Calibration]:
    """Give each unknown field the flux at which the stations' gains equal those on the known ones."""
    unknown, results = unknown_fields(targets), list(results)
    amplitudes = [_log_amplitudes(result) for result in results]
    standard = torch.stack([each for number, each in enumerate(amplitudes) if number not in unknown]).nanmean(0)
    for number in unknown:
        ratios = 2 * (amplitudes[number] - standard)
        if not len(ratios := ratios[ratios.isfinite()]):
            raise InputError(f"field {targets[number].name} shares no solved station with a field of known flux")
        logarithm = ratios.quantile(0.5)
        # The median's error, from the median absolute deviation.
        error = 1.253 * 1.483 * (ratios - logarithm).abs().quantile(0.5) / max(len(ratios) - 1, 1) ** 0.5
        results[number] = _brighter(results[number], logarithm, float(error))
    return results


def _log_amplitudes(result: Calibration) -> Tensor:
    """(station, 2) the mean over time of the logarithm of the band's mean gain; NaN where there is none."""
    equation, solved = result.equation, result.tracked.any(1).nonzero()[:, 0]
    terms, found = [term for term in equation.terms if not (term.direction_dependent or term.kind == "full")], []
    for number in solved[:: -(-len(solved) // _MOST_STEPS)].tolist():
        frame = equation.frame(equation.observation.positions.new_zeros(len(equation.observation.antenna1), 3))
        frame = replace(frame, time=float(result.times[number]), directions=Directions.whole(None, frame.uvw.device))
        size = by_feed(
            chain(terms, {name: series[number] for name, series in result.values.items()}, frame)[:, 0].abs()
        )
        usable = result.tracked[number, :, None, None] & (True if result.constants is None else result.constants.valid)
        found.append(size.log().where(usable, torch.nan).nanmean(1))
    return torch.stack(found).nanmean(0).double()


def _brighter(result: Calibration, logarithm: Tensor, error: float) -> Calibration:
    """With the model brighter by exp(``logarithm``), and the gains less by as much."""
    observation = result.equation.observation
    terms = [term for term in result.equation.terms if isinstance(term, ExponentialTerm)]
    pairs = (pair for term in terms for pair in zip(term.quantities, term.slopes(observation.frequencies), strict=True))
    holder = next(((quantity, slope.real.max()) for quantity, slope in pairs if quantity.logarithmic), None)
    if holder is None:
        raise InputError("the flux scale passes between fields through their gains: add gain to solve")
    result = shifted(result, holder[0], -logarithm / (2 * holder[1]))
    constants = result.constants or Constants.unity(len(observation.stations), observation.frequencies)
    constants = replace(constants, spectrum=constants.spectrum * float(logarithm.exp()))
    return replace(result, constants=constants, summary=result.summary | {"flux_error": error})


def describe(target: Target, result: Calibration) -> dict[str, Any]:
    """The field's model, and for a sky model its flux in Jy and spectral index at the middle of the band."""
    frequencies, entry = result.equation.observation.frequencies, dict[str, Any](model=target.model)
    if target.sky is None and "flux_error" not in result.summary:
        return entry
    flux = 1.0 if target.sky is None else target.sky.to(frequencies.device).flux(frequencies)[..., 0].sum(0)
    flux = flux * (torch.ones_like(frequencies) if result.constants is None else result.constants.spectrum.double())
    middle = int((frequencies - (frequencies[0] + frequencies[-1]) / 2).abs().argmin())
    entry |= {"flux": float(flux[middle]), "frequency": float(frequencies[middle])}
    if "flux_error" in result.summary:
        entry["flux_sigma"] = entry["flux"] * result.summary["flux_error"]
    if frequencies[-1] > 1.05 * frequencies[0]:
        entry["spectral_index"] = float((flux[-1] / flux[0]).log() / (frequencies[-1] / frequencies[0]).log())
    return entry


def joined(targets: Sequence[Target], results: Sequence[Calibration]) -> Calibration:
    """The fields' calibrations as one, on one axis of time."""
    fields = {target.name: result for target, result in zip(targets, results, strict=True)}
    described = {
        target.name: describe(target, result) | {"locked": result.locked, "steps": result.summary["steps"]}
        for target, result in zip(targets, results, strict=True)
    }
    if len(results) == 1:
        return replace(results[0], summary=results[0].summary | ({"fields": described} if targets[0].assumed else {}))
    times, order = torch.cat([result.times for result in results]).sort()

    def merged(arrays: Sequence[Tensor]) -> Tensor:
        return torch.cat(list(arrays))[order.to(arrays[0].device)]

    def tables(sets: Sequence[Solutions]) -> Solutions:
        found = dict(sets[0].tables)
        for name, table in found.items():
            if "time" in table.axes:
                parts = [each.tables[name] for each in sets]
                if any(part.axes.get("dir") != table.axes.get("dir") for part in parts):
                    raise InputError("terms with a solution for each direction take one field at a time")
                sigmas = None if table.sigmas is None else merged([part.sigmas for part in parts])  # type: ignore[misc]
                values, weights = (
                    merged([part.values for part in parts]),
                    merged([part.valid.float() for part in parts]),
                )
                found[name] = replace(
                    table, axes=table.axes | {"time": times}, values=values, sigmas=sigmas, weights=weights
                )
        return replace(sets[0], tables=found)

    return replace(
        results[0],
        solutions=tables([result.solutions for result in results]),
        filtered=tables([result.filtered for result in results]),
        values={name: merged([result.values[name] for result in results]) for name in results[0].values},
        summary=_summary(fields, times) | {"fields": described},
        times=times,
        tracked=merged([result.tracked for result in results]),
        chi2_before=merged([result.chi2_before for result in results]),
        chi2_after=merged([result.chi2_after for result in results]),
        fields=fields,
    )


def _summary(fields: dict[str, Calibration], times: Tensor) -> Summary:
    """Figures are means over the steps, but the unexplained shares are the worst field's."""
    each = {name: result.summary for name, result in fields.items()}
    summary = {key: value for key, value in next(iter(each.values())).items() if key != "flux_error"}
    for key in ("reduced_chi2_before", "reduced_chi2_after", "noise", "outlier_share", "residual"):
        summary[key] = sum(part[key] * part["steps"] for part in each.values()) / len(times)
    stations = {}
    for station in summary["stations"]:
        entries = [part["stations"][station] for part in each.values()]
        present = [entry for entry in entries if entry["fault"] != "no data"] or entries
        stations[station] = {
            "locked": all(entry["locked"] for entry in present),
            "steps": sum(entry["steps"] for entry in present),
            "unexplained": max(entry["unexplained"] for entry in present),
            "fault": next((entry["fault"] for entry in present if entry["fault"]), None),
        }
    jumps = [
        jump | {"step": int(torch.searchsorted(times, result.times[jump["step"]]))}
        for result in fields.values()
        for jump in result.summary["jumps"]
    ]
    return summary | {
        "locked": all(part["locked"] for part in each.values()),
        "steps": len(times),
        "unexplained": max(part["unexplained"] for part in each.values()),
        "jumps": sorted(jumps, key=lambda jump: jump["step"]),
        "stations": stations,
        "advice": [f"on {name}, {reason}" for name, part in each.items() for reason in part["advice"]],
        **{
            key: list(dict.fromkeys(item for part in each.values() for item in part[key]))
            for key in ("missing", "notes")
        },
    }
