"""Random linear models with singular noises, priors and transitions, hidden states and gaps."""

import decimal
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

import torchkf
from tests.degenerate import oracle

# On both sides of the length at which the kernels take over, and long enough for a variance to die away.
LENGTHS = (1, 2, 3, 8, 20, 31, 32, 33, 36, 45, 60)
# From this seed on a constant input drives the state, so that a mean stays while its variance dies away.
FIRST_DRIVEN = 10_000


@dataclass
class Case:
    """Covariances are given by factors, so that their ranks are exact."""

    F: np.ndarray
    H: np.ndarray
    factors: dict
    m: np.ndarray
    flat: np.ndarray  # which states are diffuse
    y: np.ndarray
    drive: np.ndarray | None = None

    def parts(self, nudge=0.0):
        """As decimals. ``nudge`` disturbs them as round-off would."""
        rng = np.random.default_rng(0)
        with decimal.localcontext(oracle.CONTEXT):
            parts = {name: oracle.digits(getattr(self, name)) for name in "FHm"}
            for name in "FH":
                parts[name] = parts[name] * oracle.digits(1 + nudge * rng.normal(size=parts[name].shape))
            for name, factor in self.factors.items():
                cov = oracle.digits(factor) @ oracle.digits(factor).T
                parts[name] = cov + np.diag(np.diag(cov)) * decimal.Decimal(nudge)
            parts["P"] = parts["P"] + oracle.digits(np.diag(self.flat)) * oracle.FLAT
        return parts if self.drive is None else parts | {"c": oracle.digits(self.drive)}

    @cached_property
    def right(self):
        """None if the data have no density."""
        try:
            return oracle.floats(oracle.solve(self.parts(), self.y))
        except oracle.SingularInnovation:
            return None

    @cached_property
    def well_posed(self):
        """Whether the round-off of the model's own numbers leaves the results alone."""
        if self.right is None:
            return False
        nudged = oracle.floats(oracle.solve(self.parts(1e-15), self.y))
        return max(errors(nudged._asdict(), self.right).values()) < 1e-8

    def tensors(self):
        covs = {name: factor @ factor.T for name, factor in self.factors.items()}
        return {name: torch.tensor(part) for name, part in ({"F": self.F, "H": self.H, "m": self.m} | covs).items()}

    def build(self, tensors=None):
        """The model, the data and the prior."""
        F, H, Q, R, m, P = ((tensors or self.tensors())[name] for name in "FHQRmP")
        prior = torchkf.Gaussian(m, P)
        if self.flat.any():
            prior = torchkf.Gaussian.from_variance(m, P.diagonal().masked_fill(torch.tensor(self.flat), torch.inf))
        drive = None if self.drive is None else torch.tensor(self.drive)
        return torchkf.StateSpaceModel(F, H, Q, R, transition_offset=drive), torch.tensor(self.y), prior


def draw(seed):
    rng = np.random.default_rng(seed)
    n, m, steps = rng.integers(2, 6), rng.integers(1, 4), rng.choice(LENGTHS)

    def factor(size, regular):
        kind = "full" if rng.random() < regular else rng.choice(["zero", "low", "diagonal"])
        if kind == "diagonal":
            return np.diag(rng.uniform(0.3, 1.5, size) * (rng.random(size) < 0.5))
        rank = {"full": size + 1, "zero": 0, "low": rng.integers(0, size)}[kind]
        return np.concatenate([rng.normal(size=(size, rank)), np.zeros((size, 1))], 1)

    F, H = _transition(rng, n), rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.choice([0.5, 1.0]))
    if rng.random() < 0.15:  # a state that nothing shows
        F[:-1, -1], H[:, -1] = 0, 0
    factors = {"Q": factor(n, 0.15), "R": factor(m, 0.6), "P": factor(n, 0.6)}
    if seed % 8 == 7:  # an integrated ARMA model, whose first state sums the exact observations
        F[0], F[1:, 0], H[0], factors["Q"], factors["R"][0] = 0, 0, 0, factor(n, 0)[:, :1] + rng.normal(size=(n, 1)), 0
        F[0, :2], H[0, :2], factors["Q"][0] = 1, 1, 0
    state, flat, start = factors["P"] @ rng.normal(size=factors["P"].shape[1]), np.zeros(n, bool), rng.random()
    if start < 0.25:
        flat = rng.random(n) < rng.choice([0.5, 1.0])
        factors["P"] = np.diag(rng.uniform(0.5, 2, n) * ~flat)
    elif start < 0.4:
        factors["P"] = factors["P"] * 10 ** rng.uniform(1, 6)
    mean, y = rng.normal(size=n), []
    state, drive = state + mean, rng.normal(size=n) if seed >= FIRST_DRIVEN else None
    for _ in range(steps):
        y.append(H @ state + factors["R"] @ rng.normal(size=factors["R"].shape[1]))
        state = F @ state + factors["Q"] @ rng.normal(size=factors["Q"].shape[1]) + (0 if drive is None else drive)
    y = np.array(y)
    if rng.random() < 0.4:
        y[rng.random(steps) < 0.2] = np.nan
        y[rng.random(y.shape) < 0.1] = np.nan
    return Case(F, H, factors, mean, flat, y, drive)


def _transition(rng, n):
    kind = rng.choice(["dense", "singular", "triangular", "companion", "seasonal", "constant", "trend"])
    if kind == "constant":
        return np.eye(n)
    if kind == "trend":
        return np.eye(n) + np.eye(n, k=1) * (rng.random(n) < 0.6)
    F = rng.normal(size=(n, n))
    if kind == "singular":
        F[:, rng.integers(n)] = 0
    elif kind == "triangular":
        F = np.triu(F) * (1 - np.diag(rng.random(n) < 0.3))
    elif kind == "companion":
        F = np.eye(n, k=1)
        F[:, 0] = rng.normal(size=n) * 0.4 * (rng.random(n) < 0.7)
    elif kind == "seasonal":
        F = np.eye(n, k=-1)
        F[0] = -1
    radius = np.abs(np.linalg.eigvals(F)).max()
    return F if kind == "seasonal" or radius < 0.9 else F * rng.uniform(0.6, 1.02) / radius


def errors(found, right):
    """For each result that was found, its largest error over its scale. States that stay diffuse do not count."""
    result = {}
    for name, value in found.items():
        exact, prefix = getattr(right, name), "filtered_" if name.startswith("filtered") else ""
        variance = np.diagonal(getattr(right, prefix + "cov"), axis1=-2, axis2=-1)
        bounded = variance < oracle.UNBOUNDED
        # Each state has its own scale, down to a small share of the widest filtered one.
        sigma = np.sqrt(np.abs(variance * bounded).max(0))
        sigma = sigma + 0.03 * min(np.abs(right.filtered_cov).max() ** 0.5, 1) + 1e-4
        if name == "log_likelihood":
            kept, size = np.array(True), 1 + abs(right.log_likelihood)
        elif name.endswith("mean"):
            kept, size = bounded, sigma + np.abs(getattr(right, name) * bounded).max()
        else:
            rows, columns = (bounded[:-1], bounded[1:]) if name == "cross_cov" else (bounded, bounded)
            kept, size = rows[:, :, None] & columns[:, None, :], np.outer(sigma, sigma)
        if exact.size:
            error = np.max(np.abs(np.where(kept, value, exact) - exact) / size)
            if name in ("cov", "filtered_cov"):
                error += ((np.diagonal(value, axis1=-2, axis2=-1) < oracle.UNBOUNDED) != bounded).any()
            result[name] = float(np.nan_to_num(error, nan=np.inf))
    return result
