"""Tests of one scan's innovations, for the filter that cannot wait for later data."""

from typing import NamedTuple

import numpy as np

from torchkf.vlbi.estimation.faults import Kind

_SINGLE_THRESHOLD = 25.0


class ScreenedScan(NamedTuple):
    """What is left of a scan after its tests."""

    kept: np.ndarray  # (m,) bool
    jumps: dict[int, tuple[float, float]]  # station: the error in ps common to its delays, and its sigma


def screen_scan(innovation: np.ndarray, cov: np.ndarray, signs: np.ndarray, strikes: np.ndarray) -> ScreenedScan:
    """Take out the worst delay or the worst station until the rest agree with the prediction (Baarda's test).

    ``signs`` (m, S) are the partial derivatives by the clocks. Where stations cannot be told apart, as on a lone
    baseline, the blame goes to the one with the most ``strikes`` (S,).
    """
    verdict = ScreenedScan(np.ones(len(innovation), dtype=bool), {})
    kept = verdict.kept
    while kept.any():
        precision = np.linalg.inv(cov[np.ix_(kept, kept)])
        error = precision @ innovation[kept]
        single = error**2 / precision.diagonal()
        score = error @ signs[kept]
        information = np.maximum((signs[kept] * (precision @ signs[kept])).sum(axis=0), 1e-30)
        common = score**2 / information
        station = int((common * (1 + 0.01 * strikes)).argmax())
        if common[station] > max(Kind.BREAK.threshold, 0.99 * single.max()):
            verdict.jumps[station] = float(score[station] / information[station]), float(information[station] ** -0.5)
            kept &= signs[:, station] == 0
        elif single.max() > _SINGLE_THRESHOLD:
            kept[np.flatnonzero(kept)[single.argmax()]] = False
        else:
            break
    return verdict
