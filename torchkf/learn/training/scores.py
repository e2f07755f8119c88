"""How well a filter did on a stretch of data, as sums that add over steps and batches."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchkf.linalg import Dense
from torchkf.linalg.basics import abs2, diagonal, log_det_from_lower, solve_lower_vector
from torchkf.models.manifold import Manifold, difference

Loss = Literal["state_error", "state_likelihood", "innovation_likelihood"]

# The squared standardised error that a consistent filter stays under 95 % of the time, for real and complex states.
_INTERVAL = {False: 1.959964**2, True: -math.log(0.05)}
_STEPS = (-2, -1)


class Scores(NamedTuple):
    """Sums over the true states' known entries, and over the observed entries.

    `score` gives them for each sequence, and `pooled` adds those up once the sequences are complete.
    """

    squared_error: Tensor
    state_surprise: Tensor  # minus the log-likelihood of the true states under the filtered beliefs
    covered: Tensor  # how many lie inside their 95 % interval
    known: Tensor
    data_surprise: Tensor  # minus the log-likelihood of the innovations
    observed: Tensor
    run_error: Tensor  # the sum over sequences of each one's rms error
    runs: Tensor

    def pooled(self) -> "Scores":
        run_error = (self.squared_error.detach() / self.known.clamp_min(1)).sqrt()
        return Scores(*(part.sum() for part in (*self[:-2], run_error, (self.known > 0).to(run_error))))

    def plus(self, other: "Scores | None") -> "Scores":
        return self if other is None else Scores(*(a + b for a, b in zip(self, other, strict=True)))

    def detach(self) -> "Scores":
        return Scores(*(part.detach().double() for part in self))

    def loss(self, kind: Loss) -> Tensor:
        """The loss per entry. The error enters by its logarithm, so that no setting depends on the state's units."""
        if kind == "innovation_likelihood":
            return self.data_surprise / self.observed.clamp_min(1)
        if kind == "state_likelihood":
            return self.state_surprise / self.known.clamp_min(1)
        return (self.squared_error / self.known.clamp_min(1) + torch.finfo(self.known.dtype).tiny).log() / 2

    def weight(self, kind: Loss) -> Tensor:
        """The gradient of the loss of joined scores is the mean of their own gradients, with these weights."""
        return {"innovation_likelihood": self.observed, "state_likelihood": self.known}.get(kind, self.squared_error)

    def report(self) -> dict[str, float]:
        """The averages that are defined for this filter and these data."""
        averages = {
            "mse_db": 10 * (self.squared_error / self.known).log10(),
            "coverage": self.covered / self.known,
            "state_nll": self.state_surprise / self.known,
            "innovation_nll": self.data_surprise / self.observed,
        }
        return {name: float(value) for name, value in averages.items() if value.isfinite()}


def score(
    mean: Tensor, cov: Tensor, log_likelihood: Tensor, y: Tensor, x: Tensor | None, manifold: Manifold | None = None
) -> Scores:
    """Score filtered means (..., T, n) and covariances (..., T, n, n) against data and true states, by sequence."""
    zero = torch.zeros_like(log_likelihood)
    rest = -log_likelihood, zero + (~y.isnan()).sum(_STEPS), zero, zero
    if x is None:
        return Scores(zero, zero, zero, zero, *rest)
    error, known = difference(manifold, x, mean, ~x.isnan())
    assert known is not None
    squares, count = abs2(error), zero + known.sum(_STEPS)
    lower = Dense(cov).decoupled(known).lower
    surprise = (abs2(solve_lower_vector(lower, error)).sum(-1) + log_det_from_lower(lower)).sum(-1)
    surprise = (
        surprise + count * math.log(math.pi) if error.is_complex() else (surprise + count * math.log(math.tau)) / 2
    )
    limit = _INTERVAL[error.is_complex()] * diagonal(cov).detach()
    covered = torch.where(limit.isnan(), limit, known & (squares <= limit)).sum(_STEPS)
    return Scores(squares.sum(_STEPS), surprise, covered, count, *rest)
