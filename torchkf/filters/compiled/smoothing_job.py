"""The run of a kernel that goes back through a linear model for more than its smoothed moments."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from torch import Tensor

from torchkf.filters.compiled.job import Arrays, Job, Tensors
from torchkf.filters.compiled.layout import BatchLayout
from torchkf.filters.smoothing import Wanted
from torchkf.kernels.kalman.smoother_factored import crossed_smoother, lagged_smoother, sampler


class SmoothingJob(Job):
    def __init__(self, layout: BatchLayout, inputs: Mapping[str, Tensor], wanted: Wanted, *, gaps: bool) -> None:
        super().__init__(layout, inputs, gaps=gaps)
        self._wanted = wanted

    def results(self) -> Tensors:
        """The "log_likelihood" and the "smoothed" moments, with the "cross_cov" or with draws for the means."""
        return self.forward("smooth", for_gradient=False)

    def _forward(self, mode: str, outputs: Arrays) -> None:
        if self._wanted.samples:
            del outputs["smoothed_cov"]
            self._run(sampler, outputs)
        elif self._wanted.lag is not None:
            self._run(lagged_smoother, outputs, lag=min(self._wanted.lag, self._plan.steps))
        else:
            outputs["cross_cov"] = self._allocate(*outputs["smoothed_cov"].shape)
            self._run(crossed_smoother, outputs)

    def _backward(self, arrays: Arrays, wanted: Collection[str]) -> None:
        return None
