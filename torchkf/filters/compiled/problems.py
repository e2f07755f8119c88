"""Small problems on which the paths are compared and timed."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf.filters.kalman import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter
from torchkf.filters.robust import Gate
from torchkf.models.gaussian import Gaussian
from torchkf.models.state_space import StateSpaceModel


class Problem(NamedTuple):
    """``kind`` is linear, sqrt, gated, extended or unscented; ``task`` is filter, smoother, gradient or steps."""

    kind: str
    task: str
    states: int
    batch: int
    steps: int
    dtype: torch.dtype

    @property
    def tolerance(self) -> float:
        return 1e-9 if self.dtype == torch.float64 else 2e-3

    def prepared(self, device: torch.device, **options: Any) -> Callable[[], list[Tensor]]:
        """The task on a stable model with half as many observations as states, and data with gaps."""
        n, m, generator = self.states, max(self.states // 2, 1), torch.Generator().manual_seed(0)
        square, H, y = (
            torch.randn(shape, generator=generator, dtype=self.dtype, device="cpu")
            for shape in ((n, n), (m, n), (self.batch, self.steps, m))
        )
        y[1::3, 1::4, 0] = torch.nan
        F, H, y = (0.9 * torch.linalg.qr(square).Q).to(device), (H / n**0.5).to(device), y.to(device)
        Q, prior = 0.1 * torch.eye(n, dtype=self.dtype, device=device), Gaussian(y.new_zeros(n), 1.0)
        trained = [x.requires_grad_(self.task == "gradient") for x in (F, Q)]
        model = StateSpaceModel(F, H, Q, 0.5)
        if self.kind in ("extended", "unscented"):
            make = ExtendedKalmanFilter if self.kind == "extended" else UnscentedKalmanFilter
            kf: Any = make(model.replace(transition=lambda x: x @ F.mT + 0.1 * x.sin()), **options)
        else:
            form, rule = "sqrt" if self.kind == "sqrt" else None, Gate(3.0) if self.kind == "gated" else None
            kf = KalmanFilter(model, form, robust=rule, **options)

        def run() -> list[Tensor]:
            if self.task == "gradient":
                total = kf.log_likelihood(y, prior)
                return [total.detach(), *torch.autograd.grad(total.sum(), trained)]
            if self.task == "steps":
                belief = prior
                for step in y.unbind(1):
                    belief = kf.predict(kf.update(belief, step))
                return [belief.mean, belief.cov]
            out = kf.smooth(y, prior) if self.task == "smoother" else kf(y, prior)
            return [out.mean, out.cov, out.log_likelihood]

        return run


def difference(ours: list[Tensor], theirs: list[Tensor]) -> float:
    """The largest, relative to each result's largest entry; infinite if either has a NaN."""
    each = [(a - b).abs().max() / b.abs().max() for a, b in zip(ours, theirs, strict=True)]
    return float(torch.stack(each).nan_to_num(torch.inf, torch.inf).max())


def seconds(run: Callable[[], object], device: torch.device, repeats: int) -> float:
    """The least time of a call, with the device's queue emptied before and after."""

    def now() -> float:
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    times = []
    for _ in range(repeats):
        start = now()
        run()
        times.append(now() - start)
    return min(times)
