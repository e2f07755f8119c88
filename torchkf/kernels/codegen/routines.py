"""The matrix product and transpose that kernels of any size call.

A BLAS spends longer checking its arguments than multiplying matrices this small, and brings a thread pool of its own.
"""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

from torchkf.kernels.codegen.function import Function
from torchkf.kernels.codegen.values import INDEX, POINTER, Index, Type, Value

TILE_ROWS = 4
DEPTH_WORTH_TRIMMING = 24


class _Multiplication(NamedTuple):
    """``target = start + sign * left @ right``. All but ``left`` have rows ``stride`` apart; ``start`` may be null."""

    target: Value
    start: Value
    left: Value
    right: Value
    rows: Value
    columns: Value
    depth: Value
    stride: Value
    left_row_stride: Value
    left_column_stride: Value
    sign: Value
    upper: Value

    def left_entry(self, row: Value, column: Index) -> Value:
        code = self.left.code
        position = row * self.left_row_stride + column * self.left_column_stride
        return code.load(Type(code.real), code.address(self.left, position))


def multiply_routine(vector: Type) -> Function:
    """A product in tiles that stay in registers."""
    code = Function("multiply", vector.element, [POINTER] * 4 + [INDEX] * 8)
    job = _Multiplication(*code.parameters)
    for i in code.loop(0, job.rows, TILE_ROWS):
        alone = (i + 1).equals(job.rows)
        with code.when(alone):
            _multiply_rows(job, vector, [i])
        with code.when(~alone):
            # A tile that would overhang repeats the last row.
            _multiply_rows(job, vector, [(i + k).at_most(job.rows - 1) for k in range(TILE_ROWS)])
    return code


def _multiply_rows(job: _Multiplication, vector: Type, rows: list[Value]) -> None:
    code = job.target.code
    # 512-bit machines have 32 registers; the others may have 16, which leave room for 12 sums.
    widest = 4 if vector.width * code.item_size == 64 else 3
    span = _nonzero_span(job, rows)
    first = job.upper * (rows[0] // vector.width * vector.width)
    for j in code.loop(first, job.columns, widest * vector.width):
        count = ((job.columns - j + vector.width - 1) // vector.width).at_most(widest)
        for size in range(1, widest + 1):
            with code.when(count.equals(size)):
                _multiply_tile(job, vector, rows, [j + k * vector.width for k in range(size)], span)


def _nonzero_span(job: _Multiplication, rows: list[Value]) -> tuple[Value, Value]:
    """The columns of these rows of ``left`` without leading and trailing zeros.

    Large transition matrices are mostly block diagonal, and rows of missing observations are zero.
    """
    code = job.target.code
    low, high = code.variable(INDEX, 0), code.variable(INDEX, job.depth)
    with code.when(job.depth >= DEPTH_WORTH_TRIMMING):
        for edge, look, move in (low, 0, 1), (high, -1, -1):
            with code.repeat() as only_while:
                only_while(low.get() < high.get())
                zeros = [job.left_entry(row, edge.get() + look).equals(0) for row in rows]
                only_while(functools.reduce(operator.and_, zeros))
                edge.set(edge.get() + move)
    return low.get(), high.get()


def _multiply_tile(
    job: _Multiplication, vector: Type, rows: list[Value], columns: list[Value], span: tuple[Value, Value]
) -> None:
    code = job.target.code
    sums = [[code.variable(vector, 0.0) for _ in columns] for _ in rows]
    for k in code.loop(*span):
        right = [code.load(vector, code.address(job.right, k * job.stride + j)) for j in columns]
        for i, row_sums in zip(rows, sums, strict=True):
            left = code.broadcast(job.left_entry(i, k), vector)
            for total, entries in zip(row_sums, right, strict=True):
                total.set(total.get() + left * entries)
    sign = (job.sign > 0).select(1.0, -1.0)
    tile = [(i * job.stride + j, sums[a][b]) for a, i in enumerate(rows) for b, j in enumerate(columns)]
    for _, total in tile:
        total.set(total.get() * sign)
    with code.when(job.start.differs(0)):
        for position, total in tile:
            total.set(total.get() + code.load(vector, code.address(job.start, position)))
    for position, total in tile:
        code.store(total.get(), code.address(job.target, position))


def transpose_routine(vector: Type) -> Function:
    """A transpose in square blocks. Given one matrix twice, it copies the upper triangle onto the lower."""
    code = Function("transpose", vector.element, [POINTER] * 2 + [INDEX] * 4)
    target, source, rows, columns, target_stride, source_stride = code.parameters
    width, mirror = vector.width, target.equals(source)
    for i in code.loop(0, rows, width):
        for j in code.loop(mirror.select(i, 0), columns, width):
            block = [code.load(vector, code.address(source, (i + k) * source_stride + j)) for k in range(width)]
            on_diagonal = mirror & i.equals(j)
            for k, flipped in enumerate(_transposed(block)):
                kept = on_diagonal & (code.vector("i64", range(width)) > k)
                code.store(kept.select(block[k], flipped), code.address(target, (j + k) * target_stride + i))
    return code


def _transposed(block: list[Value]) -> list[Value]:
    """Transpose a square of vectors by log2(width) perfect shuffles."""
    width, half = len(block), len(block) // 2
    halves = [[start + k // 2 + k % 2 * width for k in range(width)] for start in (0, half)]
    for _ in range(width.bit_length() - 1):
        block = [block[k].shuffle(block[k + half], picks) for k in range(half) for picks in halves]
    return block
