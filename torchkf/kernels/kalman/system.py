"""A linear system's matrices at the current step, and its observations with their gaps."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from contextlib import contextmanager

from torchkf.kernels.codegen.space import Matrix, Owner, Space
from torchkf.kernels.codegen.values import Index, Value


@functools.cache
def is_vector(name: str) -> bool:
    """Whether the array of this name has a vector for each sequence, and not a matrix for each group."""
    endings = "_offset", "_mean", "_inputs", "constants", "log_likelihood"
    return name in ("y", "d_y") or name.endswith(endings)


def is_between_steps(name: str) -> bool:
    """Whether entry t of this input belongs to the move from step t to the next."""
    return name.startswith(("transition", "process"))


class Part:
    """One input that is constant or has a value for each step. If the caller leaves it out, it is zero."""

    def __init__(self, space: Space, name: str, rows: Index, columns: Index, owner: Owner = "group") -> None:
        self.array, self.value = space.array(name, owner), space.matrix(rows, columns)

    @contextmanager
    def changing(self, step: Value, first: Value) -> Iterator[Matrix]:
        """Read the value if it is new at this step, and only then run the block."""
        with self.value.space.when(self.array.present & (first | self.array.varying)):
            yield self.value.read(self.array, step)

    def at(self, step: Value, first: Value) -> Matrix:
        with self.changing(step, first):
            return self.value

    def symmetric_at(self, step: Value, first: Value) -> Matrix:
        """The mean of the value and its transpose: the caller is spared a pass over a covariance for each step."""
        with self.changing(step, first) as value:
            flipped = value.space.matrix(value.rows, value.rows).set_transposed(value)
            return value.apply(lambda a, b: (a + b) * 0.5, value, flipped)


class Transition:
    """x -> F x + c + noise of covariance Q, from ``step`` to the next. ``first`` marks a task's first use.

    With ``factored``, Q is a factor of the covariance.
    """

    def __init__(self, space: Space, step: Value, first: Value, *, factored: bool = False) -> None:
        n = space.size("states")
        self.Ft = space.matrix(n, n)
        with Part(space, "transition", n, n).changing(step, first) as self.F:
            self.Ft.set_transposed(self.F)
        self.offset = Part(space, "transition_offset", space.sequences, n, "sequence").at(step, first)
        noise = Part(space, "process_noise", n, n)
        self.Q = (noise.at if factored else noise.symmetric_at)(step, first)


class ObservationStep:
    """y = H x + d + noise of covariance R, at ``step``.

    A missing entry gets a zero row of H and unit noise of its own, so that it tells nothing. The sequences of a task
    have the same gaps. With ``factored``, R is the transpose of a factor, with a zero column for a missing entry.
    """

    def __init__(self, space: Space, step: Value, first: Value, *, factored: bool = False) -> None:
        n, m = space.size("states"), space.size("observations")
        self.y = space.matrix(space.sequences, m).read(space.array("y", "sequence"), step)
        self.offset = Part(space, "observation_offset", space.sequences, m, "sequence").at(step, first)
        design, noise = Part(space, "observation", m, n), Part(space, "observation_noise", m, m)
        H, R = design.at(step, first), (noise.at if factored else noise.symmetric_at)(step, first)
        self.seen, self.H, self.Ht, self.R = (space.matrix(*shape) for shape in [(1, m), (m, n), (n, m), (m, m)])
        noise_changed = first | noise.array.varying | space.argument("gaps").differs(0)
        with space.when(noise_changed):
            if factored:
                self.R.set_transposed(R).apply(where_seen, _mark_seen(self.seen, self.y), self.R)
            else:
                mask_noise(self.R, R, self.seen, self.y)
        with space.when(noise_changed | design.array.varying):
            self.Ht.set_transposed(self.H.apply(where_seen, self.seen.T, H))

    def residual(self, mean: Matrix) -> Matrix:
        """y - H x - d, and 0 where y is missing."""
        predicted = mean.space.matrix(mean.rows, self.y.columns).set(self.offset + mean @ self.Ht)
        return predicted.apply(lambda seen, y, guess: where_seen(seen, y - guess), self.seen, self.y, predicted)


def _mark_seen(seen: Matrix, y: Matrix) -> Matrix:
    return seen.apply(lambda entry: entry.equals(entry).select(1.0, 0.0), y.row(0))


def mask_noise(masked: Matrix, R: Matrix, seen: Matrix, y: Matrix) -> None:
    """Set ``seen`` to 1 where y has a value and 0 elsewhere, and ``masked`` to R with those gaps made independent."""
    _mark_seen(seen, y)
    masked.apply(lambda row, column, entry: where_seen(row * column, entry), seen.T, seen, R)
    for i in R.space.range(R.rows):
        masked[i, i] = masked[i, i] + (1.0 - seen[0, i])


def where_seen(seen: Value, entry: Value) -> Value:
    return (seen > 0.0).select(entry, 0.0)
