"""Builds a kernel from a recursion, and runs it on arrays, in several threads."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import json
import math
import threading
from array import array as packed
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from torchkf.kernels.codegen import machine
from torchkf.kernels.codegen.cache import cached, identity
from torchkf.kernels.codegen.lanes import LaneSpace
from torchkf.kernels.codegen.rows import RowSpace
from torchkf.kernels.codegen.shared_lanes import SharedLaneSpace
from torchkf.kernels.codegen.space import ABANDONED, Space

Recursion = Callable[[Space], None]
_MOST_KEPT = 1 << 21
"""Bytes of workspace that a prepared call keeps for the next."""

_word_at, _HEADER = ctypes.c_size_t.from_address, object.__basicsize__


class Variant(NamedTuple):
    """Which machine code to make: for any size, or for ``sizes`` alone, with or without ``shared`` covariances."""

    dtype: np.dtype
    width: int
    sizes: tuple[tuple[str, int], ...] = ()
    shared: bool = False

    def space(self) -> Space:
        real = {4: "float", 8: "double"}[self.dtype.itemsize]
        if not self.sizes:
            return RowSpace(real, self.width)
        return (SharedLaneSpace if self.shared else LaneSpace)(real, self.width, dict(self.sizes))


class Borrowed(NamedTuple):
    """A tensor that a kernel reads where it lies, as if it were a NumPy array with these other attributes."""

    tensor: Any
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    dtype: np.dtype
    itemsize: int


def vector_width(dtype: np.dtype) -> int:
    return machine.vector_bytes() // dtype.itemsize


class Kernel:
    """A compiled recursion. It trusts its caller to pass arrays of the right shapes."""

    def __init__(self, recursion: Recursion, variant: Variant) -> None:
        @functools.cache
        def written() -> tuple[str, str]:
            space = variant.space()
            with space.each_task():
                recursion(space)
            return json.dumps(space.slots), space.module()

        # Writing the IR takes a tenth of a second or more, so a kernel is known by its source where it can be.
        key = "\n".join([machine.target(), repr(variant), identity(recursion) or "\n".join(written())])
        stored = cached(key, lambda: written()[0].encode() + b"\n" + machine.compile_ir(written()[1]))
        slots, _, machine_code = stored.partition(b"\n")
        self._length = 1  # of the table, which starts with the queue's counter
        self._size_places: list[tuple[str, int]] = []
        self._array_places: dict[str, tuple[int, int, int]] = {}  # with the array's axes of steps and of rows
        for name, owner in json.loads(slots).items():
            if owner is None:
                self._size_places.append((name, self._length))
            else:
                self._array_places[name] = (self._length, 2, 1) if owner == "sequence" else (self._length, 1, 2)
            self._length += 1 if owner is None else 4
        self._function, self._dtype = machine.load(machine_code), variant.dtype

    def __call__(self, sizes: Mapping[str, int], arrays: Mapping[str, Any], threads: int) -> None:
        """Run every task.

        Arrays that belong to sequences are (groups, members, steps, size). The others are (groups or tasks, steps,
        rows, columns). One sequence's vector, and each matrix, is contiguous. Leading axes of length 1 broadcast.
        """
        _share_out(self._function, packed("q", self._table(sizes, arrays)), self._dtype, threads, arrays)

    def _table(self, sizes: Mapping[str, int], arrays: Mapping[str, Any]) -> list[int]:
        """Each size is one entry. An array has its address, and its strides between groups, steps and rows."""
        table = [0] * self._length
        for name, place in self._size_places:
            table[place] = sizes[name]
        for name, array in arrays.items():
            if array is None or name not in self._array_places:
                continue
            (place, time, row), shape, strides = self._array_places[name], array.shape, array.strides
            table[place] = array.tensor.data_ptr() if type(array) is Borrowed else address(array)
            if shape[0] > 1:
                table[place + 1] = strides[0] // array.itemsize
            if shape[time] > 1:
                table[place + 2] = strides[time] // array.itemsize
            if shape[row] > 1:
                table[place + 3] = strides[row] // array.itemsize
        return table

    def reaches(self, name: str) -> bool:
        return name in self._array_places

    def prepared(self, sizes: Mapping[str, int], arrays: Mapping[str, np.ndarray]) -> Prepared:
        places = [self._array_places[name][0] for name in arrays]
        return Prepared(self._function, self._dtype, self._table(sizes, arrays), places)


def _share_out(function: Callable[..., int], table: packed, dtype: np.dtype, threads: int, held: object) -> None:
    """Threads made for the call need no care after a fork, and are few beside the work that justifies them."""
    size = function(table.buffer_info()[0], None)
    own, helpers = allocate(dtype, size), []
    for workspace in [allocate(dtype, size) for _ in range(threads - 1)]:
        with contextlib.suppress(RuntimeError):  # if no more threads can start, the others take their tasks
            helper = threading.Thread(target=_work, args=(function, table, workspace, held))
            helper.start()
            helpers.append(helper)
    _work(function, table, own, held)
    for helper in helpers:
        helper.join()


def _work(function: Callable[..., int], table: packed, workspace: np.ndarray, held: object) -> None:
    """The arrays are ``held`` so that they outlive the kernel even if the calling thread is interrupted."""
    function(table.buffer_info()[0], address(workspace))


class Prepared:
    """A call of a kernel, to be repeated on arrays that differ only in their addresses."""

    def __init__(self, function: Callable[..., int], dtype: np.dtype, entries: list[int], places: list[int]) -> None:
        self._function, self._dtype, self._entries, self._places = function, dtype, entries, places
        self._idle: list[tuple[packed, int, int, np.ndarray]] = []  # each thread that is in the call has its own

    def __call__(self, addresses: Iterable[int]) -> bool:
        """Run in this thread, and say whether the kernel ran to its end."""
        try:
            memory = self._idle.pop()
        except IndexError:
            table = packed("q", self._entries)
            workspace = allocate(self._dtype, self._function(table.buffer_info()[0], None))
            memory = table, table.buffer_info()[0], address(workspace), workspace
        table = memory[0]
        table[0] = 0
        for place, start in zip(self._places, addresses):  # noqa: B905  # the keyword costs 0.1 microseconds
            table[place] = start
        self._function(memory[1], memory[2])
        finished = table[0] < ABANDONED
        if memory[3].nbytes <= _MOST_KEPT:
            self._idle.append(memory)
        return finished

    def in_threads(self, addresses: list[int], threads: int, held: object) -> None:
        """For a kernel that always runs to its end. ``held`` owns the memory at the addresses."""
        table = packed("q", self._entries)
        for place, start in zip(self._places, addresses, strict=True):
            table[place] = start
        _share_out(self._function, table, self._dtype, threads, held)


@functools.lru_cache(maxsize=256)
def compiled(recursion: Recursion, variant: Variant) -> Kernel:
    return Kernel(recursion, variant)


def allocate(dtype: np.dtype, *shape: int) -> np.ndarray:
    """Uninitialised memory that starts on a cache line. NumPy asks for huge pages, which are much quicker to fill."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -address(memory) % 64)


def address(array: np.ndarray) -> int:
    """The first field of the C structure, which NumPy's binary interface fixes. Python's ways take ten times longer."""
    return _word_at(id(array) + _HEADER).value
