"""What the smoothers share: their interface, the walks that use it, and a step of the record as a linear model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchkf.filters.backward import Prediction
from torchkf.filters.conditioning import rows_of
from torchkf.filters.forms.form import Evidence
from torchkf.filters.rows import Rows
from torchkf.linalg.basics import as_matrix, beside
from torchkf.linalg.covariance import Covariance, Factor, white
from torchkf.linalg.elimination import regression
from torchkf.models.gaussian import Gaussian


class Smoothed(NamedTuple):
    beliefs: list[Gaussian]
    cross_covs: list[Tensor]  # of each state with the next, if they were asked for


class Recursion(ABC):
    """Carries *news*, which is what later data say of a step, back through a pass. Each kind has its own form of it.

    ``beliefs`` has the filtered belief of each step. With ``later``, the last prediction leads to a step that
    another path has already smoothed, and that step's entry is its prediction.
    """

    def __init__(self, beliefs: Sequence[Gaussian], predictions: Sequence[Prediction], later: Gaussian | None) -> None:
        self.beliefs, self.predictions, self.later = beliefs, predictions, later

    @abstractmethod
    def start(self, step: int) -> Any:
        """The news at the last step that counts: none, or that in ``later``."""

    @abstractmethod
    def back(self, step: int, news: Any) -> Any:
        """The news at ``step`` from that at the next."""

    @abstractmethod
    def belief(self, step: int, news: Any) -> Gaussian: ...

    @abstractmethod
    def cross_cov(self, step: int, news: Any) -> Tensor:
        """The covariance of the state at ``step`` with the next, from the news at the next."""

    def whole(self, *, cross_cov: bool) -> Smoothed:
        """Each state given all the data. A step that was already smoothed is left out."""
        last = len(self.predictions)
        news, result = self.start(last), Smoothed([self.beliefs[last]] if self.later is None else [], [])
        for step in reversed(range(last)):
            if cross_cov:
                result.cross_covs.append(self.cross_cov(step, news))
            news = self.back(step, news)
            result.beliefs.append(self.belief(step, news))
        return Smoothed(result.beliefs[::-1], result.cross_covs[::-1])

    def lagged(self, lag: int) -> Smoothed:
        """Each state given the data up to ``lag`` steps later."""
        last, beliefs = len(self.predictions), []
        for end in range(min(lag, last), last + 1):
            first, window = max(end - lag, 0), {end: self.start(end)}
            for step in reversed(range(first, end)):
                window[step] = self.back(step, window[step + 1])
            wanted = range(first, end + 1) if end == last else [first]
            beliefs += [self.beliefs[end] if step == end else self.belief(step, window[step]) for step in wanted]
        return Smoothed(beliefs, [])


class Link(NamedTuple):
    """From one filtered belief to the next: ``transition @ x + noise``, and then the ``rows`` about the result."""

    transition: Tensor
    noise: Covariance
    rows: Rows


def link(prediction: Prediction) -> Link:
    linear, evidence = prediction.linear, prediction.evidence
    jacobian = as_matrix(linear.jacobian, linear.source.size)
    transition, noise = _on_state(jacobian, linear.frame, prediction.noise)
    if evidence is None:
        nothing = transition.new_zeros(1, transition.shape[-2])
        return Link(transition, noise, Rows(nothing, transition.new_zeros(1), white(nothing.mT), 0))
    return Link(transition, noise, rows_on_state(evidence))


def rows_on_state(evidence: Evidence) -> Rows:
    rows = rows_of(evidence.terms)
    design, error = _on_state(rows.jacobian, evidence.frame, rows.noise)
    return rows._replace(jacobian=design, noise=error)


def _on_state(jacobian: Tensor, frame: Tensor | None, noise: Covariance) -> tuple[Tensor, Covariance]:
    """Sample points give a map of their own coordinates. What the state does not explain of it counts as noise."""
    if frame is None:
        return jacobian, noise
    slope = regression(jacobian, frame)
    return slope, Factor(beside(jacobian - slope @ frame, noise.scale), noise.slack)
