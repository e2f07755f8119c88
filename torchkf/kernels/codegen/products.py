"""The matrix product that kernels of any size call.

A BLAS spends longer checking its arguments than multiplying matrices this small, and brings a thread pool of its own.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple

from torchkf.kernels.codegen.function import Function
from torchkf.kernels.codegen.values import INDEX, POINTER, Index, Type, Value

BAND_ROWS = 8
DEPTH_WORTH_TRIMMING = 48
# The elements of a right factor that stay in the cache, and the blocks of a larger one.
_CACHED, _BLOCK = 1 << 16, (64, 480)


class ProductTask(NamedTuple):
    """``target = start + sign * left @ right``, or just the product if ``start`` is null.

    The rows of all but ``left`` are ``stride`` apart. ``foreseen``, unless it is null, is only prefetched.
    """

    target: Value
    start: Value
    foreseen: Value
    left: Value
    right: Value
    rows: Value
    depth: Value
    stride: Value
    left_row_stride: Value
    left_column_stride: Value
    sign: Value

    def left_entry(self, row: Index, column: Index) -> Value:
        code = self.left.code
        position = row * self.left_row_stride + column * self.left_column_stride
        return code.load(Type(code.real), code.address(self.left, position))

    def part(self, row: Index, rows: Value, column: Index, span: tuple[Index, Value]) -> ProductTask:
        code, corner = self.left.code, row * self.stride + column
        return self._replace(
            target=code.address(self.target, corner),
            start=self.start.equals(0).select(self.start, code.address(self.start, corner)),
            foreseen=self.foreseen.equals(0).select(self.foreseen, code.address(self.foreseen, corner)),
            left=code.address(self.left, row * self.left_row_stride + span[0] * self.left_column_stride),
            right=code.address(self.right, span[0] * self.stride + column),
            rows=rows,
            depth=span[1] - span[0],
        )


_JOB = [POINTER] * 5 + [INDEX] * 6


def product_routines(vector: Type) -> list[Function]:
    """``multiply(*job, columns, upper)``, and the routines it calls for panels of each number of vectors."""
    code = Function("multiply", vector.element, [*_JOB, INDEX, INDEX])
    # Machines with 512-bit vectors have 32 registers. The others may have 16, which leave room for 12 sums.
    heights = {1: 8, 2: 8, 3: 4, 4: 4} if vector.width * code.item_size == 64 else {1: 8, 2: 4, 3: 4}
    thinnest = code.broadcast(min(max(vector.width, 4), BAND_ROWS), INDEX)
    whole, (columns, upper) = ProductTask(*code.parameters[:-2]), code.parameters[-2:]
    # The thinner the bands of a symmetric result, the less is worked out below its diagonal.
    band = (whole.depth >= DEPTH_WORTH_TRIMMING).select(BAND_ROWS, upper.differs(0).select(thinnest, whole.rows))
    for job, first, last in _blocks(code, whole, columns):
        for i in code.loop(0, job.rows, band):
            span = _nonzero_span(code, job, i)
            done = code.variable(INDEX, (upper * (i & -vector.width)).at_least(first))
            with code.repeat() as only_while:
                only_while(done.get() < last)
                panel = job.part(i, (job.rows - i).at_most(band), done.get(), span)
                left = (last - done.get() + vector.width - 1) // vector.width
                # A last panel of one vector would have too few sums to keep the processor busy.
                count = left.equals(len(heights) + 1).select(left - 2, left.at_most(len(heights)))
                for size in heights:
                    with code.when(count.equals(size)):
                        code.call(INDEX, f"panel{size}", *panel)
                done.set(done.get() + count * vector.width)
    return [code, _row_routine(vector), *(_panel_routine(vector, size, height) for size, height in heights.items())]


def _blocks(code: Function, whole: ProductTask, columns: Value) -> Iterator[tuple[ProductTask, Value, Value]]:
    """Parts of the depth, each with the first and last of some columns. A small product is one block."""
    large = whole.depth * columns > _CACHED
    deep, wide = large.select(_BLOCK[0], whole.depth + 1), large.select(_BLOCK[1], columns)
    for first in code.loop(0, columns, wide):
        for low in code.loop(0, whole.depth.at_least(1), deep):
            job, later = whole.part(0, whole.rows, 0, (low, (low + deep).at_most(whole.depth))), low > 0
            sign = (later & whole.start.equals(0)).select(1, whole.sign)
            job = job._replace(start=later.select(job.target, job.start), sign=sign)
            yield job, first, (first + wide).at_most(columns)


def _row_routine(vector: Type) -> Function:
    """``multiply_row``, for one row. Factorisations call it for each of theirs, with little work each time."""
    code = Function("multiply_row", vector.element, [*_JOB, INDEX, INDEX])
    job, columns, done = ProductTask(*code.parameters[:-2]), code.parameters[-2], code.variable(INDEX)
    for size in 8, 4, 2, 1:
        with code.repeat() as only_while:
            only_while(done.get() + (size - 1) * vector.width < columns)
            _tile(code, job.part(0, job.rows, done.get(), (0, job.depth)), vector, 1, size)
            done.set(done.get() + size * vector.width)
    return code


def _nonzero_span(code: Function, job: ProductTask, first: Value) -> tuple[Value, Value]:
    """The columns of a band of ``left`` without its leading and trailing zeros.

    Large transition matrices are mostly block diagonal, and the rows of missing observations are zero.
    """
    low, high = code.variable(INDEX, 0), code.variable(INDEX, job.depth)
    with code.when(job.depth >= DEPTH_WORTH_TRIMMING):
        rows = [(first + k).at_most(job.rows - 1) for k in range(BAND_ROWS)]
        for edge, look, move in (low, 0, 1), (high, -1, -1):
            with code.repeat() as only_while:
                only_while(low.get() < high.get())
                zeros = [job.left_entry(row, edge.get() + look).equals(0) for row in rows]
                only_while(functools.reduce(operator.and_, zeros))
                edge.set(edge.get() + move)
    return low.get(), high.get()


def _panel_routine(vector: Type, size: int, tallest: int) -> Function:
    """All the rows of ``size`` vectors of columns, in tiles that stay in registers: tall ones first."""
    code = Function(f"panel{size}", vector.element, _JOB)
    job, done = ProductTask(*code.parameters), code.variable(INDEX)
    for height in sorted({tallest, 4, 2, 1}, reverse=True):
        with code.repeat() as only_while:
            only_while(done.get() + height <= job.rows)
            _tile(code, job.part(done.get(), job.rows, 0, (0, job.depth)), vector, height, size)
            done.set(done.get() + height)
    return code


def _tile(code: Function, job: ProductTask, vector: Type, height: int, size: int) -> None:
    sums = {(i, j): code.variable(vector, 0.0) for i in range(height) for j in range(size)}

    def address(matrix: Value, row: Index, j: int) -> Value:
        return code.address(code.address(matrix, row * job.stride), j * vector.width)

    with code.when(job.foreseen.differs(0)):
        for i, j in sums:
            code.prefetch(address(job.foreseen, i, j))
    for k in code.loop(0, job.depth):
        left = [code.broadcast(job.left_entry(i, k), vector) for i in range(height)]
        right = [code.load(vector, address(job.right, k, j)) for j in range(size)]
        for (i, j), total in sums.items():
            total.set(total.get() + left[i] * right[j])
    with code.when(job.start.differs(0)):
        sign = code.broadcast((job.sign > 0).select(1.0, -1.0), vector)
        for (i, j), total in sums.items():
            total.set(code.load(vector, address(job.start, i, j)) + sign * total.get())
    for (i, j), total in sums.items():
        code.store(total.get(), address(job.target, i, j))
