"""The Kalman filter and smoother in 480-digit decimal arithmetic, sharing no code with the package."""

import decimal
import math
from typing import NamedTuple

import numpy as np

CONTEXT = decimal.Context(prec=480)
FLAT = decimal.Decimal(10) ** 150  # stands for an infinite variance
UNBOUNDED = 1e40  # what is left of it, however far the dynamics have shrunk it
STEP = decimal.Decimal(10) ** -60  # of a one-sided difference


class Exact(NamedTuple):
    filtered_mean: np.ndarray
    filtered_cov: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    cross_cov: np.ndarray
    log_likelihood: np.ndarray


class SingularInnovation(Exception):
    """An exact observation repeats what is known, so the data have no density."""


def digits(array):
    return np.vectorize(decimal.Decimal, otypes=[object])(np.asarray(array, dtype=float))


def floats(exact):
    return Exact(*(np.asarray(part, dtype=object).astype(float) for part in exact))


def solve(parts, y):
    """``parts`` has F, H, Q, R, m and P as decimals, and may have an offset c. A missing entry of ``y`` is NaN."""
    with decimal.localcontext(CONTEXT):
        F, H, Q, R, m, P = (parts[name] for name in "FHQRmP")
        eye, log_det, misfit, count, notes = digits(np.eye(len(m))), 0, 0, 0, []
        for t, row in enumerate(y):
            if t:
                m, P = F @ m + parts.get("c", 0), F @ P @ F.T + Q
            seen = ~np.isnan(row)
            G, e = H[seen], digits(row[seen]) - H[seen] @ m if seen.any() else None
            score, curvature, predicted = 0 * m, 0 * P, P
            if seen.any():
                inverse, pivots = _invert(G @ P @ G.T + R[np.ix_(seen, seen)])
                score, curvature, misfit = G.T @ inverse @ e, G.T @ inverse @ G, misfit + e @ inverse @ e
                flat = sum(pivot > UNBOUNDED for pivot in pivots)
                log_det, count = (
                    log_det + (math.prod(pivots) / FLAT**flat).ln(decimal.Context(prec=90)),
                    count + len(e) - flat,
                )
                m, P = m + P @ score, P - P @ curvature @ P
                P = (P + P.T) / 2
            notes.append((m, P, predicted, score, curvature))

        r, N, means, covs, crosses = 0 * m, 0 * P, [], [], []
        for t in reversed(range(len(y))):
            m, P, predicted, score, curvature = notes[t]
            means.append(m + P @ r)
            covs.append(P - P @ N @ P)
            left = eye - predicted @ curvature
            r, N = score + left.T @ r, curvature + left.T @ N @ left
            if t:
                crosses.append(notes[t - 1][1] @ F.T @ (eye - N @ predicted))
            r, N = F.T @ r, F.T @ N @ F
        total = -(misfit + log_det + count * decimal.Decimal(math.log(2 * math.pi))) / 2
        filtered = [[note[index] for note in notes] for index in (0, 1)]
        return Exact(
            *(np.array(part, dtype=object) for part in (*filtered, means[::-1], covs[::-1], crosses[::-1], total))
        )


def slope(parts, y, direction):
    """The derivative of every result as the parts move along ``direction``."""
    with decimal.localcontext(CONTEXT):
        moved = {
            name: part + STEP * digits(direction[name]) if name in direction else part for name, part in parts.items()
        }
        return floats([(after - before) / STEP for before, after in zip(solve(parts, y), solve(moved, y), strict=True)])


def _invert(S):
    size = len(S)
    work, pivots = np.concatenate([S, digits(np.eye(size))], 1), []
    for i in range(size):
        pivots.append(work[i, i])
        if work[i, i] < decimal.Decimal(10) ** -150:
            raise SingularInnovation
        work[i] = work[i] / work[i, i]
        for j in range(size):
            if j != i:
                work[j] = work[j] - work[j, i] * work[i]
    return work[:, size:], pivots
