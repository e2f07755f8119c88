"""Every form and path on one degenerate model, against the oracle.

``python -m tests.degenerate.trial FIRST LAST`` runs a range of seeds and prints what went wrong. Each model takes
the default and one other path, or every path with ``--all``. ``--stored`` takes single steps from stored beliefs
instead. ``--gradients`` compares derivatives, not values.
"""

import collections
import itertools
import sys
import warnings
from typing import NamedTuple

import numpy as np
import torch

import torchkf
from tests.degenerate import models, oracle

TOLERANCE = 1e-6
PATHS_OF_MATRICES = {
    f"{form or 'default'}{suffix}": {"form": form, **options}
    for form in (None, "standard", "joseph", "sqrt", "ud", "svd", "information")
    for suffix, options in (("", {}), (" plain", {"compiled": False}), (" parallel", {"parallel": True}))
    if not (suffix == " parallel" and form not in (None, "standard"))
    and not (suffix and form in ("svd", "information"))
}
PATHS_OF_FUNCTIONS = ["extended", "unscented", "extended plain", "unscented plain"]
PATHS = [*PATHS_OF_MATRICES, "single steps", "lag", "batch", *PATHS_OF_FUNCTIONS]
STORED = "stored steps"  # single steps from copies of the beliefs, which know nothing of the observations


class Outcome(NamedTuple):
    errors: dict  # of each result, over its scale
    complaint: str | None  # the error or the warning, if there was one

    @property
    def silently_wrong(self):
        return self.complaint is None and max(self.errors.values(), default=0) > TOLERANCE


def _watched(compute):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            errors = compute()
        except torchkf.NumericalError as error:
            return Outcome({}, str(error))
    return Outcome(errors, str(caught[0].message) if caught else None)


def _filter(model, path, *, diffuse):
    if path not in PATHS_OF_FUNCTIONS:
        return torchkf.KalmanFilter(model, **PATHS_OF_MATRICES.get(path, {}))
    kind = torchkf.ExtendedKalmanFilter if diffuse or "extended" in path else torchkf.UnscentedKalmanFilter
    F, H = model.transition, model.observation
    return kind(
        model.replace(transition=lambda x: x @ F.T, observation=lambda x: x @ H.T), compiled="plain" not in path
    )


def _in_single_steps(kf, y, prior, *, stored):
    updates = [kf.assimilate(prior, y[0])]
    for datum in y[1:]:
        updates.append(kf.assimilate(kf.predict(updates[-1].belief), datum))
    filtered = [update.belief.detach() if stored else update.belief for update in updates]
    smoothed = list(itertools.accumulate(reversed(filtered), lambda later, belief: kf.smooth_step(belief, later)))[::-1]
    found = {"log_likelihood": sum(update.log_likelihood for update in updates)}
    for prefix, beliefs in ("filtered_", filtered), ("", smoothed):
        found |= {prefix + name: torch.stack([getattr(each, name) for each in beliefs]) for name in ("mean", "cov")}
    return found


def _beside_a_regular_model(model, y, prior):
    """As the first of a batch of two, whose second has every noise and no gap."""
    Q, R = (torch.stack([each, each + torch.eye(len(each))]) for each in (model.process_noise, model.observation_noise))
    kf = torchkf.KalmanFilter(model.replace(process_noise=Q, observation_noise=R))
    out = kf.smooth(torch.stack([y, y.nan_to_num()]), prior)
    return {"mean": out.mean[0], "cov": out.cov[0], "log_likelihood": out.log_likelihood[0]}


def _results(case, path, tensors=None, *, cross_cov=False):
    model, y, prior = case.build(tensors)
    kf = _filter(model, path, diffuse=case.flat.any())
    if path in ("single steps", STORED):
        return _in_single_steps(kf, y, prior, stored=path == STORED)
    if path == "batch":
        return _beside_a_regular_model(model, y, prior)
    out = kf.smooth(y, prior, cross_cov=cross_cov, lag=len(y) - 1 if path == "lag" else None)
    found = {"mean": out.mean, "cov": out.cov, "log_likelihood": out.log_likelihood}
    if cross_cov:
        return found | {"cross_cov": out.cross_cov}
    out = kf(y, prior)
    return found | {"filtered_mean": out.mean, "filtered_cov": out.cov}


def values(case, path, *, cross_cov=False):
    def compute():
        found = {name: value.numpy() for name, value in _results(case, path, cross_cov=cross_cov).items()}
        return {"no density": np.inf} if case.right is None else models.errors(found, case.right)

    return _watched(compute)


def direction(case, seed):
    """A move of every part. Covariances grow, and a diffuse state keeps to the places that it reaches now."""
    rng, moves = np.random.default_rng(seed), {}
    for name, part in case.tensors().items():
        move = rng.normal(size=part.shape)
        moves[name] = move @ move.T if name in "QRP" else move
    if case.flat.any():
        moves |= {"F": moves["F"] * (case.F != 0), "H": moves["H"] * (case.H != 0)}
        moves["P"] = np.diag(np.diag(moves["P"]) * ~case.flat)
    return moves


def gradients(case, path, moves, right, *, cross_cov=False):
    """Compares the slope of a random sum of each result's entries."""

    def compute():
        size, errors = torch.zeros((), dtype=torch.float64, requires_grad=True), {}
        tensors = {name: part + size * torch.tensor(moves[name]) for name, part in case.tensors().items()}
        rng = np.random.default_rng(0)
        for name, value in _results(case, path, tensors, cross_cov=cross_cov).items():
            exact, held = getattr(right, name), getattr(case.right, name)
            if (
                not exact.size
                or np.abs(getattr(case.right, "filtered_cov" if "filtered" in name else "cov")).max() > oracle.UNBOUNDED
            ):
                continue
            weights = np.asarray(rng.normal(size=exact.shape))
            (found,) = torch.autograd.grad((value * torch.tensor(weights)).sum(), size, retain_graph=True)
            scale = (np.abs(exact).max() + np.abs(held).max() + 1e-6) * np.sqrt(exact.size)
            errors[name] = float(np.nan_to_num(abs(found.item() - (exact * weights).sum()) / scale, nan=np.inf))
        return errors

    return _watched(compute)


def paths_for(seed):
    others = PATHS[1:]
    return ["default", others[seed % len(others)]]


def faults(seed, paths=PATHS, *, slopes=False, tally=None):
    """What is wrong without a word in any path, and where the default complains of a well-posed model."""
    case, found, tally = models.draw(seed), [], collections.Counter() if tally is None else tally
    tally["no density" if case.right is None else "with a density"] += 1
    if slopes and not case.well_posed:
        return found
    moves = direction(case, seed)
    right = oracle.slope(case.parts(), case.y, moves) if slopes else None
    for path in paths:
        for cross_cov in (False, True) if path in ("default", "sqrt") else (False,):
            outcome = (
                gradients(case, path, moves, right, cross_cov=cross_cov)
                if slopes
                else values(case, path, cross_cov=cross_cov)
            )
            refused = outcome.complaint is not None and case.well_posed
            tally[f"{path} refused or warned"] += refused and not cross_cov
            if outcome.silently_wrong or (refused and path.startswith(("default", "single")) and not slopes):
                wrong = {name: f"{error:.0e}" for name, error in outcome.errors.items() if error > TOLERANCE}
                found.append((path + " with cross_cov" * cross_cov, outcome.complaint or wrong))
    tally["with a fault"] += bool(found)
    return found


if __name__ == "__main__":
    total = collections.Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        paths = [STORED] if "--stored" in sys.argv else PATHS if "--all" in sys.argv else paths_for(seed)
        for fault in faults(seed, paths, slopes="--gradients" in sys.argv, tally=total):
            print(seed, *fault, flush=True)
    print(*(f"{name}: {count}" for name, count in sorted(total.items())), sep="\n")
