"""Transposes by vector shuffles: of matrices, and between runs of memory and vector lanes."""

from torchkf.kernels.codegen.function import Function
from torchkf.kernels.codegen.values import INDEX, POINTER, Type, Value


def transpose_routine(vector: Type) -> Function:
    """A transpose in square blocks. Given one matrix twice, it copies the upper triangle onto the lower."""
    code = Function("transpose", vector.element, [POINTER] * 2 + [INDEX] * 4)
    target, source, rows, columns, target_stride, source_stride = code.parameters
    width, mirror = vector.width, target.equals(source)
    for i in code.loop(0, rows, width):
        for j in code.loop(mirror.select(i, 0), columns, width):
            block = [code.load(vector, code.address(source, (i + k) * source_stride + j)) for k in range(width)]
            on_diagonal = mirror & i.equals(j)
            for k, flipped in enumerate(transposed(block)):
                kept = on_diagonal & (code.vector("i64", range(width)) > k)
                code.store(kept.select(block[k], flipped), code.address(target, (j + k) * target_stride + i))
    return code


def transposed(block: list[Value]) -> list[Value]:
    """The columns of as many vectors as each has lanes."""
    return _interleaved(block)


def load_into_lanes(addresses: list[Value], count: int) -> list[Value]:
    """``count`` vectors, whose lane i holds the consecutive numbers at address i. Quicker than gathering them."""
    code, width, vectors = addresses[0].code, len(addresses), []
    for first in range(0, count, width):
        length = min(width, count - first)
        padded = _power_of_two(length)
        runs = [code.load(Type(code.real, length), code.address(address, first)) for address in addresses]
        runs = [run.part(0, length, padded) for run in runs]
        while len(runs) > padded:
            runs = [a.joined(b) for a, b in zip(runs[::2], runs[1::2], strict=True)]
        vectors += _separated(runs)[:length]
    return vectors


def store_from_lanes(addresses: list[Value], vectors: list[Value]) -> None:
    """The counterpart of `load_into_lanes`."""
    code, width = addresses[0].code, len(addresses)
    for first in range(0, len(vectors), width):
        block = vectors[first : first + width]
        length, padded = len(block), _power_of_two(len(block))
        block = _interleaved(block + block[-1:] * (padded - length))
        for lane, address in enumerate(addresses):
            vector, start = divmod(lane * padded, width)
            code.store(block[vector].part(start, length, length), code.address(address, first))


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _interleaved(block: list[Value]) -> list[Value]:
    """The vectors' first elements, then their second ones, and so on: a transpose by perfect shuffles."""
    width, half = block[0].type.width, len(block) // 2
    halves = [[start + k // 2 + k % 2 * width for k in range(width)] for start in (0, width // 2)]
    for _ in range(half.bit_length()):
        block = [block[k].shuffle(block[k + half], picks) for k in range(half) for picks in halves]
    return block


def _separated(block: list[Value]) -> list[Value]:
    """The inverse of `_interleaved`."""
    width, half = block[0].type.width, len(block) // 2
    parities = [list(range(start, 2 * width, 2)) for start in (0, 1)]
    for _ in range(half.bit_length()):
        block = [block[2 * k].shuffle(block[2 * k + 1], picks) for picks in parities for k in range(half)]
    return block
