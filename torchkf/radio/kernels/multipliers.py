"""The smoother of a trend's values alone, by Lagrange multipliers (the modified Bryson-Frazier smoother).

For k values with rates it takes 16 k^3 operations a step, all in plain products, where its twin in `trend` takes 43 k^3
and a factorisation. But it subtracts, and so fails where the data tell far more than was known before them: after a
long gap, or in a band too narrow to tell two terms apart. There it steps aside.
"""

from __future__ import annotations

import operator

import torch
from torch import Tensor

from torchkf.kernels.codegen.buffers import Buffer, launch
from torchkf.kernels.codegen.space import Matrix, Space
from torchkf.kernels.codegen.values import Value
from torchkf.radio.kernels.trend import TrendSteps, of_step, read_step

_SHARPEST = 2e4  # a filtered variance times any later information; the relative error was 1e-10 times this in trials


class Multipliers:
    """With filtered moments m and P, a step's smoothed ones are m + P l and P - P L P.

    It holds l as a vector, and L as its first k columns and its block for the rates.
    """

    def __init__(self, transitions: TrendSteps) -> None:
        self.transitions, n, k = transitions, transitions.powers.shape[-1], transitions.extra.shape[-1]
        shapes = {"of_values": (k,), "of_rates": (n - k,), "columns": (n, k), "corner": (n - k, n - k)}
        self._held = {name: transitions.dt.new_zeros(shape) for name, shape in shapes.items()}
        self._sharpest = transitions.dt.new_zeros(k)  # J's diagonal, at its greatest so far

    def smooth(
        self, run: slice, means: Tensor, covs: Tensor, matrix: Tensor, vector: Tensor, at: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """The smoothed values (step, k) and their covariances, or None if rounding might spoil them.

        Runs come from the last to the first, each with its filtered moments and the information that gave them.
        """
        sharpest = torch.maximum(self._sharpest, matrix.diagonal(dim1=-2, dim2=-1).amax(0))
        if not (covs.diagonal(dim1=-2, dim2=-1)[:, : len(sharpest)] * sharpest).max() < _SHARPEST:
            return None
        self._sharpest, transitions = sharpest, self.transitions.during(run.start, run.stop)
        values, spreads = at.new_empty(at.shape), at.new_empty(matrix.shape)
        inputs = {"means": means, "covs": covs, "matrix": matrix, "vector": vector, "at": at}
        inputs |= {"dt": transitions.dt, "drifting": transitions.drifting}
        inputs = {name: x.contiguous() for name, x in inputs.items()}
        sizes = transitions.sizes() | {"rates": len(transitions.drifting)}
        launch(_backward, sizes, smoothed=values, spreads=spreads, **self._held, **inputs)
        return values, spreads

    def moments(self, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
        """The whole smoothed mean (n,) and covariance of the step before the runs so far, from its filtered ones."""
        of_values, of_rates, columns, corner = self._held.values()
        whole = cov - cov @ torch.cat([columns, torch.cat([columns[len(of_values) :].mT, corner])], 1) @ cov
        return mean.addmv(cov, torch.cat([of_values, of_rates])), (whole + whole.mT) / 2


def _backward(space: Space) -> None:
    n, k, r = space.size("states"), space.size("values"), space.size("rates")
    shapes = {"of_values": (1, k), "of_rates": (1, r), "columns": (n, k), "corner": (r, r)}
    held = {name: Buffer(space, name).read(space.matrix(*shape)) for name, shape in shapes.items()}
    of_values, of_rates, columns, corner = held.values()
    top, bottom = columns.row(0, k), columns.row(k, r)
    for t in space.time_loop(space.argument("steps") - 1, -1, -1):
        P, x = read_step(space.matrix(n, k), "covs", t, n), read_step(space.matrix(1, k), "means", t, n)
        J = read_step(space.matrix(k, k), "matrix", t)
        b, at = (Buffer(space, name).read(space.matrix(1, k), t) for name in ("vector", "at"))
        x.set(x + of_values @ P.row(0, k)).set(x + of_rates @ P.row(k, r))
        Buffer(space, "smoothed").write(x, t)
        of_values.apply(operator.add, of_values, b.set(b - at.apply(operator.sub, x, at) @ J))

        carried = space.matrix(n, k).set(columns @ P.row(0, k))
        upper, lower = carried.row(0, k), carried.row(k, r)
        upper.set(upper + bottom.T @ P.row(k, r))
        lower.set(lower + corner @ P.row(k, r))
        spread = space.matrix(k, k).set_symmetric(P.row(0, k) - P.T @ carried)
        spread.write(of_step(spread, "spreads", t))
        # L gains J - J spread J, and loses carried J and its transpose. Half of that goes to each side of the diagonal.
        upper.set(upper + J @ spread.apply(lambda entry: entry * 0.5, spread))
        top.apply(lambda own, gained: (own + gained) * 0.5, top, J)
        columns.set(columns - carried @ J)
        top.apply(operator.add, top, spread.set_transposed(top))
        _go_back(of_values, of_rates, top, bottom, corner, Buffer(space, "dt")[t])
    for name, matrix in held.items():
        Buffer(space, name).write(matrix)


def _go_back(of_values: Matrix, of_rates: Matrix, top: Matrix, bottom: Matrix, corner: Matrix, dt: Value) -> None:
    """Through the transition, which adds the rates to their values."""
    space, drifting = top.space, Buffer(top.space, "drifting", "i64")

    def push_half() -> None:
        for j in space.range(corner.rows):
            bottom.row(j).apply(lambda own, value: own + value * (dt * 0.5), bottom.row(j), top.row(drifting[j]))

    push_half()
    mixed = space.matrix(top.rows, corner.rows).set_transposed(bottom)
    push_half()
    for j in space.range(corner.rows):
        of_rates[0, j] = of_rates[0, j] + of_values[0, drifting[j]] * dt
        corner.row(j).apply(lambda own, gained: own * 0.5 + gained * dt, corner.row(j), mixed.row(drifting[j]))
    corner.apply(operator.add, corner, space.matrix(corner.rows, corner.rows).set_transposed(corner))
