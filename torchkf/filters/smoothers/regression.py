"""The smoother of Rauch, Tung and Striebel (1965). Its news is the smoothed belief itself."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchkf.filters.backward import Prediction, Reversal, bounded
from torchkf.filters.smoothers.recursion import Recursion
from torchkf.models.gaussian import Gaussian


class RegressionSmoother(Recursion):
    def __init__(
        self,
        beliefs: Sequence[Gaussian],
        predictions: Sequence[Prediction],
        later: Gaussian | None,
        reverse: Callable[[Prediction], Reversal],
    ) -> None:
        super().__init__(beliefs, predictions, later)
        self._reversals = [reverse(prediction) for prediction in predictions]

    def start(self, step: int) -> Gaussian:
        return self.beliefs[step] if self.later is None else self.later

    def back(self, step: int, news: Gaussian) -> Gaussian:
        return self._reversals[step].smooth(news)

    def belief(self, step: int, news: Gaussian) -> Gaussian:
        return news

    def cross_cov(self, step: int, news: Gaussian) -> Tensor:
        return self._reversals[step].cross_cov(news)

    def sample(self, count: int, generator: torch.Generator | None) -> list[Tensor]:
        """Draws (count, ..., n) for each step, which together are whole trajectories."""
        draws = [bounded(self.beliefs[-1]).sample((count,), generator=generator)]
        for reversal in reversed(self._reversals):
            draws.append(reversal.sample(draws[-1], generator))
        return draws[::-1]
