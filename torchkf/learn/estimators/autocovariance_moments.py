"""The autocovariances of a fixed-gain filter's innovations, as measured and as linear functions of Q and R."""

import math

import torch
from torch import Tensor


class InnovationMoments:
    """The moments that autocovariance least squares matches, for data whitened so that the guess of R is I.

    With the gain K, A = F (I - K H) and P = A P A^H + Q + F K R K^H F^H, the innovations z have

        E[z_t z_t^H] = H P H^H + R,    E[z_{t+j} z_t^H] = H A^{j-1} (A P H^H - F K R).

    Only the part of z in the range of H is correlated in time, so the lags are kept for that part alone, and
    nothing m x m is formed unless R is full. Each moment is scaled to about the same sampling variance.

    Args:
        F: Transition (n, n).
        H: Whitened observation matrix (m, n).
        predicted: The predicted covariance (n, n) from which the filter made its gain.
        lags: Number of lags after lag 0.
        horizon: Length of the record; a mode that never settles is followed no further.
        full: Whether R may have entries off its diagonal.
    """

    def __init__(self, F: Tensor, H: Tensor, predicted: Tensor, *, lags: int, horizon: int, full: bool) -> None:
        self.lags, self.full = lags, full
        self.U, self.T = torch.linalg.qr(H)
        identity = torch.eye(len(self.T), dtype=H.dtype, device=H.device)
        root = torch.linalg.cholesky(self.T @ predicted @ self.T.mH + identity)
        self.W = torch.linalg.solve_triangular(root, identity, upper=False)
        self.seen = self.W @ self.T
        self.G = F @ predicted @ self.seen.mH @ self.W
        self.A = F - self.G @ self.T
        self.readouts = [self.seen]
        for _ in range(lags - 1):
            self.readouts.append(self.readouts[-1] @ self.A)
        self.powers = [self.A]
        while 2 ** len(self.powers) < horizon and self.powers[-1].norm() > 1e-4:
            self.powers.append(self.powers[-1] @ self.powers[-1])

    def expected(self, Q: Tensor, R: Tensor) -> Tensor:
        """The moments, as one real vector, for Q (n, n) and R (m, m) if ``full``, or else its diagonal (m,)."""
        U = self.U
        RU = R @ U if self.full else R[:, None] * U
        inside = U.mH @ RU
        P = Q + self.G @ inside @ self.G.mH
        for power in self.powers:  # the Lyapunov equation, by doubling
            P = P + power @ P @ power.mH
        cross = P @ self.seen.mH
        carried = self.A @ cross - self.G @ inside @ self.W.mH
        lagged = [self.seen @ cross + self.W @ inside @ self.W.mH, *(readout @ carried for readout in self.readouts)]
        if U.shape[0] == U.shape[1]:
            return _flatten(lagged)
        mixed = RU - U @ inside
        if self.full:
            return _flatten(lagged, mixed @ self.W.mH, R - RU @ U.mH - U @ mixed.mH)
        return _flatten(lagged, mixed @ self.W.mH, R - ((RU + mixed).conj() * U).sum(-1).real)

    def measured(self, innovations: Tensor) -> Tensor:
        """The same moments, averaged over whitened innovations (sequences, T, m)."""
        steps = innovations.shape[1]
        within = innovations @ self.U.conj()
        white = within @ self.W.mT
        lagged = [_mean_outer(white[:, lag:], white[:, : steps - lag]) for lag in range(self.lags + 1)]
        if self.U.shape[0] == self.U.shape[1]:
            return _flatten(lagged)
        rest = innovations - within @ self.U.mT
        outside = _mean_outer(rest, rest) if self.full else rest.abs().square().mean((0, 1))
        return _flatten(lagged, _mean_outer(rest, white), outside)


def _mean_outer(a: Tensor, b: Tensor) -> Tensor:
    a, b = a.flatten(0, 1), b.flatten(0, 1)
    return a.mT @ b.conj() / len(a)


def _flatten(lagged: list[Tensor], mixed: Tensor | None = None, outside: Tensor | None = None) -> Tensor:
    # A Hermitian block holds each of its numbers twice.
    blocks = [lagged[0] / math.sqrt(2), *lagged[1:]]
    if mixed is not None and outside is not None:
        blocks += [mixed, outside.to(mixed.dtype) / math.sqrt(2)]
    vector = torch.cat([block.flatten() for block in blocks])
    return torch.view_as_real(vector).flatten() if vector.is_complex() else vector
