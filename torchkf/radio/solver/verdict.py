"""Whether a calibration is credible, station by station.

Chi-square cannot decide it: a good model of bright data leaves many times the noise, and a wrong one of faint data
hardly more than the noise. The measure is the share of the signal's power that the model fails to explain.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchkf.radio.solver.evidence.noise import thermal_noise
from torchkf.radio.solver.evidence.sums import Tally
from torchkf.radio.solver.refining.record import Record

UNEXPLAINED, STATION_UNEXPLAINED = 0.1, 0.3  # the most that passes, over the array and for one station
_TRACKED = 0.9  # the share of its steps in which a station must have been locked
_DOUBT = 0.05  # the variance, in turns^2, that a station's whole turns may have
_NAMED = 8


@dataclass(frozen=True)
class Verdict:
    """The summary of a run, the warnings that go with it, and reduced chi-squares (step,)."""

    summary: dict[str, Any]
    warnings: list[str]
    chi2_before: Tensor
    chi2_after: Tensor


def judge(record: Record, misfit: Tensor) -> Verdict:
    """``misfit`` (step,) is the sum of w |r|^2 that the final solutions leave on the data that were used."""
    tallies, steps, stations = record.tallies, record.by_step, record.problem.observation.stations
    noise = thermal_noise(tallies)
    thermal = noise @ tallies[:, Tally.KEPT] / tallies[:, Tally.KEPT].sum()
    scale = steps[:, Tally.RAW_CROSS].sum() / steps[:, Tally.RAW_POWER].sum()
    before = steps[:, Tally.RAW_DATA] - 2 * scale * steps[:, Tally.RAW_CROSS] + scale**2 * steps[:, Tally.RAW_POWER]
    before, total = before.clamp_min(0), steps.sum(0)
    overall = float(_unexplained(misfit.sum(), total[Tally.KEPT], total[Tally.POWER], thermal))
    shares = _unexplained(tallies[:, Tally.MISFIT], tallies[:, Tally.KEPT], tallies[:, Tally.POWER], noise)
    faults = _faults(record, shares, noise)
    messages = _messages(record, faults, overall)
    summary = {
        "locked": overall <= UNEXPLAINED and set(faults) <= {None, "no data"},
        "reduced_chi2_before": float(before.sum() / total[Tally.SEEN] / thermal),
        "reduced_chi2_after": float(misfit.sum() / total[Tally.KEPT] / thermal),
        "steps": len(record),
        "unexplained": overall,
        "noise": float(thermal * record.problem.reducer.weight_unit) ** 0.5,
        "outlier_share": float(1 - total[Tally.KEPT] / total[Tally.COUNT]),
        "reference": stations[record.reference],
        "jumps": [{"step": step, "station": stations[station]} for step, station in record.jumps],
        "stations": {
            name: {
                "locked": fault is None and overall <= UNEXPLAINED,
                "steps": count,
                "unexplained": share,
                "fault": fault,
            }
            for name, fault, count, share in zip(
                stations, faults, record.locked.sum(0).tolist(), shares.tolist(), strict=True
            )
        },
    }
    return Verdict(summary, messages, before / steps[:, Tally.SEEN] / thermal, misfit / steps[:, Tally.KEPT] / thermal)


def _unexplained(misfit: Tensor, count: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """The excess counts only as far as it is beyond the scatter of the noise and a 3 % error in its level."""
    excess = (misfit - noise * (1.03 * count + 3 * count.sqrt())).clamp_min(0)
    return excess / (excess + power)


def _faults(record: Record, shares: Tensor, noise: Tensor) -> list[str | None]:
    """For each station the first thing that is wrong with it, if anything."""
    tallies, present, locked = record.tallies, record.present.sum(0), record.locked.sum(0)
    power = tallies[:, Tally.POWER]
    # A fit to pure noise explains about half a unit of chi-square for each parameter and step.
    detected = (power + tallies[:, Tally.CROSS]).clamp_min(0).square() / (power * noise)
    parameters = int(record.layout.station.eq(0).sum()) + 1
    tests = {
        "no data": present == 0,
        "no signal": ~(detected > parameters * locked + 10),
        "lock lost": locked < _TRACKED * present,
        "poor fit": shares > STATION_UNEXPLAINED,
        "ambiguous turns": record.doubt.gt(_DOUBT).sum(0) > (1 - _TRACKED) * locked,
    }
    failed = torch.stack(list(tests.values()), -1).tolist()
    return [next((name for name, fails in zip(tests, row, strict=True) if fails), None) for row in failed]


def _messages(record: Record, faults: list[str | None], overall: float) -> list[str]:
    meanings = {
        "no signal": "no signal like the model's was found at",
        "lock lost": "the lock was often lost at",
        "poor fit": "the model fits poorly at",
        "ambiguous turns": "the band is too narrow or the data too faint to settle whole turns of phase, so that "
        "clock and TEC may be off (their phases together are right), at",
    }
    reasons = []
    if overall > UNEXPLAINED:
        reasons.append(f"{overall:.0%} of the signal is unexplained, so check the sky model and the terms solved for")
    for fault, meaning in meanings.items():
        names = [
            name for name, found in zip(record.problem.observation.stations, faults, strict=True) if found == fault
        ]
        if names:
            more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
            reasons.append(f"{meaning} {', '.join(names[:_NAMED])}{more}")
    messages = ["not locked: " + "; ".join(reasons)] if reasons else []
    if not reasons and 4 * record.offset.gt(5).sum() > record.locked.sum():
        messages.append(
            "the stations have phase offsets that the solved terms cannot hold; solve for phase or gain too"
        )
    return messages
