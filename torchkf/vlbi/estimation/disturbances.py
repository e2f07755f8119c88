"""What a filter run says of every shock that might have struck it (de Jong and Penzer 1998).

With C the covariance of all the delays y under the model, a suspected effect X b has the score X' C^-1 y and the
information X' C^-1 X. Both follow from the filter's gains at O(n^2) a delay, with no further run.

The forward run is the core filter's, and so is the smoother of the final solution. The backward pass here is not: the
core smoother returns states, and a test needs the adjoints r and N. They could be had only by differencing smoothed
and predicted covariances through an inverse, which costs O(n^3) an epoch in every round of editing and loses its digits
where a prior is far wider than the noise, as a clock's is.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkf._support.errors import NumericalError
from torchkf.vlbi.estimation.scan_filter import ScanFilter


@dataclass(frozen=True)
class Disturbances:
    """Smoothed quantities of M observations, T epochs, n states and S stations."""

    residual: np.ndarray  # (M,) ps, also of the observations that were left out
    fit_variance: np.ndarray  # (M,) of the smoothed delay
    shock_score: np.ndarray  # (T, n) of a step in the state just before each epoch: de Jong's r
    shock_information: np.ndarray  # (T, n) the diagonal of his N
    scan_information: np.ndarray  # (T, S) of an error common to one station's delays in one scan


class Gains:
    """One forward run, kept as its post-update residuals and the rows H P of its filtered covariances."""

    def __init__(self, model: ScanFilter) -> None:
        self.model = model
        self.residuals: list[Tensor] = []
        self.spreads: list[Tensor] = []
        nis = []
        for rows, step in zip(model.scans, model.run(), strict=True):
            nis.append(step.nis)
            self.residuals.append(model.y[rows] - model.H[rows] @ step.belief.mean)
            self.spreads.append(model.H[rows] @ step.belief.cov)
        self.misfit = float(torch.stack(nis).sum())  # y' C^-1 y
        if not np.isfinite(self.misfit):
            raise NumericalError("the session filter broke down: its covariance is no longer positive")

    def disturbances(self) -> Disturbances:
        """The backward recursion for r and N (Durbin and Koopman 2012, 4.5), with the gain as P H' R^-1."""
        model = self.model
        size, clocks = model.layout.size, slice(model.layout.clock[0], model.layout.clock[-1] + 1)
        r, N = model.H.new_zeros(size), model.H.new_zeros(size, size)
        columns = []
        for epoch in reversed(range(len(model.scans))):
            H, weight, HP = model.H[model.scans[epoch]], model.weight[model.scans[epoch]], self.spreads[epoch]
            residual, HPN = self.residuals[epoch] - HP @ r, HP @ N
            fit = HP @ H.mT - HPN @ HP.mT
            WH = weight[:, None] * H
            DH = WH - weight[:, None] * (fit @ WH)
            r = r + residual @ WH
            half = H.mT @ (DH / 2 - weight[:, None] * HPN)
            N += half + half.mT
            scan = (H[:, clocks] * DH[:, clocks]).sum(dim=0)
            columns.append((residual, fit.diagonal().clone(), r[None].clone(), N.diagonal()[None].clone(), scan[None]))
            for adjoint in (r, N, N.mT):
                model.pull_back(adjoint, epoch)
        return Disturbances(*(torch.cat(column[::-1]).cpu().numpy() for column in zip(*columns, strict=True)))

    def information(self, effects: np.ndarray) -> np.ndarray:
        """X' C^-1 X (p, p) for effects on the delays X (M, p): each column goes through the filter as data would."""
        model = self.model
        before = torch.tensor(effects, device=model.H.device)
        after = torch.empty_like(before)
        means = before.new_zeros(model.layout.size, before.shape[1])
        for epoch, (rows, HP) in enumerate(zip(model.scans, self.spreads, strict=True)):
            model.push_forward(means, epoch)
            H, weight, innovation = model.H[rows], model.weight[rows, None], before[rows]
            innovation.addmm_(H, means, alpha=-1)
            weighted = weight * innovation
            means.addmm_(HP.mT, weighted)
            after[rows] = weighted - weight * (H @ HP.mT @ weighted)
        gram = (before.mT @ after).cpu().numpy()
        return (gram + gram.T) / 2
