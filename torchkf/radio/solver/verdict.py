"""Whether a calibration is credible, station by station, and what to try if it is not.

Chi-square alone cannot decide it: a good model of bright data leaves many times the noise, and a wrong one of faint
data hardly more than the noise. So the residuals must be near what the noise and a stated error of the model allow,
must leave little of the signal unexplained, and must not follow a pattern that one more term would take up.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchkf.radio.solver.diagnosis import Diagnosis
from torchkf.radio.solver.evidence.noise import thermal_noise
from torchkf.radio.solver.evidence.sums import Tally
from torchkf.radio.solver.refining.record import RunRecord

MODEL_ERROR = 0.05  # the rms error of the model, over the signal's, that is allowed by default
UNEXPLAINED, STATION_UNEXPLAINED = 0.1, 0.3  # the most that passes, over the array and for one station
_NOISE_MARGIN = 1.5  # times the noise's rms that is still near it
_DOMINANT = 2 / 3  # of the residuals' power; a term that would remove this much is missing, however small they are
_NOTICEABLE = 0.1  # of the residuals' power; a term that would remove less is only suggested
# Times the model error, at which errors on baselines fail however faint the data are; and the same if `confused`.
_CLEARLY, _GROSS = 1.2, 4.0
_USUAL = 2.0  # times the model error, up to which they are not worth a warning if `confused`
_NEGLIGIBLE = 1e-6  # of the signal's power
_TRACKED = 0.9  # the share of its steps in which a station must have been locked
_DOUBT = 0.05  # the variance, in turns^2, that a station's whole turns may have
_NAMED = 8
_MEANINGS = {
    "no signal": "no signal like the model's was found at",
    "dead feed": "one feed has no signal at",
    "lock lost": "the lock was often lost at",
    "poor fit": "the model fits poorly at",
    "ambiguous turns": "the band is too narrow or the data too faint to settle whole turns of phase, so that "
    "clock and TEC may be off (their phases together are right), at",
}

Summary = dict[str, Any]


@dataclass(frozen=True)
class Verdict:
    """The summary of a run, the warnings that go with it, and reduced chi-squares (step,)."""

    summary: Summary
    warnings: list[str]
    chi2_before: Tensor
    chi2_after: Tensor


@dataclass(frozen=True)
class Remedy:
    """A term that was not solved: the ``power`` of the residuals that it would remove, and how those ``behave``.

    ``biasing`` says that the solved values are wrong without it, however little it removes.
    """

    power: float
    behave: str
    biasing: bool = False


def judge(record: RunRecord, misfit: Tensor, model_error: float = MODEL_ERROR) -> Verdict:
    """``misfit`` (step,) is the sum of w |r|^2 that the final solutions leave on the data that were used."""
    tallies, steps, stations = record.tallies, record.by_step, record.problem.observation.stations
    noise = thermal_noise(tallies)
    thermal = noise @ tallies[:, Tally.KEPT] / tallies[:, Tally.KEPT].sum()
    scale = steps[:, Tally.RAW_CROSS].sum() / steps[:, Tally.RAW_POWER].sum()
    before = steps[:, Tally.RAW_DATA] - 2 * scale * steps[:, Tally.RAW_CROSS] + scale**2 * steps[:, Tally.RAW_POWER]
    before, total = before.clamp_min(0), steps.sum(0)
    shares = _unexplained(tallies[:, Tally.MISFIT], tallies[:, Tally.KEPT], tallies[:, Tally.POWER], noise)
    rows = zip(stations, _faults(record, shares, noise), record.locked.sum(0).tolist(), shares.tolist(), strict=True)
    offsets = 4 * record.offset.gt(5).sum() > record.locked.sum()
    summary = {
        "locked": False,
        "reduced_chi2_before": float(before.sum() / total[Tally.SEEN] / thermal),
        "reduced_chi2_after": float(misfit.sum() / total[Tally.KEPT] / thermal),
        "steps": len(record),
        "unexplained": float(_unexplained(misfit.sum(), total[Tally.KEPT], total[Tally.POWER], thermal)),
        "residual": float(misfit.sum() / total[Tally.POWER]) ** 0.5,
        "model_error": model_error,
        "noise": float(thermal * record.problem.reducer.weight_unit) ** 0.5,
        "outlier_share": float(1 - total[Tally.KEPT] / total[Tally.COUNT]),
        "reference": stations[record.reference],
        "jumps": [{"step": step, "station": stations[station]} for step, station in record.jumps],
        "stations": {
            name: {"locked": False, "steps": count, "unexplained": share, "fault": fault}
            for name, fault, count, share in rows
        },
        "missing": [],
        "notes": ["the stations have phase offsets that the solved terms cannot hold; solve for phase or gain too"]
        * bool(offsets),
    }
    summary = _decided(summary, _level(summary, "check the sky model and the terms solved for"))
    chi2 = before / steps[:, Tally.SEEN] / thermal, misfit / steps[:, Tally.KEPT] / thermal
    return Verdict(summary, messages(summary), *chi2)


def review(summary: Summary, diagnosis: Diagnosis, remedies: Mapping[str, Remedy]) -> Summary:
    """Judge again, knowing what the residuals follow. ``remedies`` are by the words that would add them."""
    allowed = summary["model_error"] ** 2 * diagnosis.signal
    most = max(min(allowed, _DOMINANT * diagnosis.misfit), _NEGLIGIBLE * diagnosis.signal)
    useful = [word for word, it in remedies.items() if it.power > most]
    most = max(most, _NOTICEABLE * diagnosis.misfit)
    missing = {word: it for word, it in remedies.items() if it.power > (0 if it.biasing else most)}
    reasons, level = [], _level(summary, "")
    if level and not missing:
        missing = {word: it for word, it in remedies.items() if it.power > diagnosis.misfit / 5}
    for word, remedy in sorted(missing.items(), key=lambda item: -item[1].power):
        share = (remedy.power / diagnosis.signal) ** 0.5
        reasons.append(f"the residuals {remedy.behave} ({share:.1%} of the signal): add {word}")
    # Errors of the receivers that are large enough leave a trace on the baselines, which is not worth naming.
    closure = diagnosis.baselines if not missing else 0.0
    limit = (_GROSS if diagnosis.confused else _CLEARLY) ** 2 * allowed
    tolerated = min(max(allowed, (_NOISE_MARGIN**2 - 1) * diagnosis.noise), limit)
    notes = list(summary["notes"])
    complaint = (
        f"errors of {(closure / diagnosis.signal) ** 0.5:.1%} of the signal belong to baselines and not to "
        "stations, so no term can remove them: improve the sky model, or leave baselines out with --uv-range"
    )
    if closure > tolerated or (level and closure > diagnosis.misfit / 3):
        reasons.append(complaint)
    elif closure > (_USUAL**2 if diagnosis.confused else 1) * allowed:
        notes.append(f"though they are within the noise of one visibility, {complaint}")
    summary = summary | {"missing": list(dict.fromkeys([*missing, *useful])), "notes": notes}
    return _decided(summary, _level(summary, "" if reasons else "check the sky model") + reasons)


def with_faults(summary: Summary, faults: Mapping[str, str], cleared: Collection[str] = ()) -> Summary:
    """The summary with these ``faults`` by station, and without those of the kinds ``cleared``; `review` it next."""
    stations = {
        name: entry | {"fault": faults.get(name, None if entry["fault"] in cleared else entry["fault"])}
        for name, entry in summary["stations"].items()
    }
    return summary | {"stations": stations}


def messages(summary: Summary) -> list[str]:
    """The warnings that a summary calls for."""
    return ["not locked: " + "; ".join(summary["advice"] + summary["notes"])] if summary["advice"] else summary["notes"]


def listed(names: list[str]) -> str:
    """The first few, and how many more there are."""
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


def _level(summary: Summary, advice: str) -> list[str]:
    """The complaint, if any, that the residuals as a whole are too large."""
    residual, chi2, allowed = summary["residual"], summary["reduced_chi2_after"], summary["model_error"]
    ending = f", so {advice}" if advice else ""
    if summary["unexplained"] > UNEXPLAINED:
        return [f"{summary['unexplained']:.0%} of the signal is unexplained{ending}"]
    if chi2 > 0 and residual**2 * (1 - _NOISE_MARGIN**2 / chi2) > allowed**2:
        return [
            f"the residuals are {chi2**0.5:.1f} times the noise and {residual:.1%} of the signal, which is more than a "
            f"model error of {100 * allowed:g}% allows{ending}"
        ]
    return []


def _decided(summary: Summary, reasons: list[str]) -> Summary:
    """With the verdicts, given the ``reasons`` that hold for the whole array."""
    stations = {
        name: entry | {"locked": entry["fault"] is None and not reasons} for name, entry in summary["stations"].items()
    }
    advice = list(reasons)
    for fault, meaning in _MEANINGS.items():
        if names := [name for name, entry in stations.items() if entry["fault"] == fault]:
            advice.append(f"{meaning} {listed(names)}")
    return summary | {"locked": not advice, "stations": stations, "advice": advice}


def _unexplained(misfit: Tensor, count: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """The excess counts only as far as it is beyond the scatter of the noise and a 3 % error in its level."""
    excess = (misfit - noise * (1.03 * count + 3 * count.sqrt())).clamp_min(0)
    return excess / (excess + power)


def _faults(record: RunRecord, shares: Tensor, noise: Tensor) -> list[str | None]:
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
