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
from typing import NamedTuple

import numpy as np

from torchkf.kernels.codegen import machine
from torchkf.kernels.codegen.cache import cached, identity
from torchkf.kernels.codegen.lanes import LaneSpace
from torchkf.kernels.codegen.rows import RowSpace
from torchkf.kernels.codegen.shared_lanes import SharedLaneSpace
from torchkf.kernels.codegen.space import ABANDONED, Owner, Space

Recursion = Callable[[Space], None]
_MOST_KEPT = 1 << 21
"""Bytes of workspace that a prepared call keeps for the next."""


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
        self._slots: dict[str, Owner | None] = json.loads(slots)
        self._function, self._dtype = machine.load(machine_code), variant.dtype

    def __call__(self, sizes: Mapping[str, int], arrays: Mapping[str, np.ndarray | None], threads: int) -> None:
        """Run every task.

        Arrays that belong to sequences are (groups, members, steps, size). The others are (groups or tasks, steps,
        rows, columns). One sequence's vector, and each matrix, is contiguous. Leading axes of length 1 broadcast.
        """
        table = np.array(self._table(sizes, arrays)[0], dtype=np.int64)
        size = self._function(_address(table), None)
        # Threads made for the call need no care after a fork, and are few beside the work that justifies them.
        jobs = [(table, allocate(self._dtype, size), arrays) for _ in range(threads)]
        helpers = []
        for job in jobs[1:]:
            with contextlib.suppress(RuntimeError):  # if no more threads can start, the others take their tasks
                helper = threading.Thread(target=self._work, args=job)
                helper.start()
                helpers.append(helper)
        self._work(*jobs[0])
        for helper in helpers:
            helper.join()

    def _table(
        self, sizes: Mapping[str, int], arrays: Mapping[str, np.ndarray | None]
    ) -> tuple[list[int], dict[str, int]]:
        """Its entries, and where each name's begin."""
        entries, places = [0], {}
        for name, owner in self._slots.items():
            places[name] = len(entries)
            entries += [sizes[name]] if owner is None else _describe(arrays.get(name), owner)
        return entries, places

    def reaches(self, name: str) -> bool:
        return self._slots.get(name) is not None

    def prepared(self, sizes: Mapping[str, int], arrays: Mapping[str, np.ndarray]) -> Prepared:
        entries, places = self._table(sizes, arrays)
        return Prepared(self._function, self._dtype, entries, [places[name] for name in arrays])

    def _work(self, table: np.ndarray, workspace: np.ndarray, arrays: object) -> None:
        """Holds ``arrays`` so that they outlive the kernel even if the calling thread is interrupted."""
        self._function(_address(table), _address(workspace))


class Prepared:
    """A call of a kernel in one thread, to be repeated on arrays that differ only in their addresses."""

    def __init__(self, function: Callable[..., int], dtype: np.dtype, entries: list[int], places: list[int]) -> None:
        self._function, self._dtype, self._entries, self._places = function, dtype, entries, places
        self._idle: list[tuple[packed, int, int, np.ndarray]] = []  # each thread that is in the call has its own

    def __call__(self, addresses: Iterable[int]) -> bool:
        """Whether the kernel ran to its end."""
        try:
            memory = self._idle.pop()
        except IndexError:
            table = packed("q", self._entries)
            workspace = allocate(self._dtype, self._function(table.buffer_info()[0], None))
            memory = table, table.buffer_info()[0], _address(workspace), workspace
        table = memory[0]
        table[0] = 0
        for place, address in zip(self._places, addresses):  # noqa: B905  # the keyword costs 0.1 microseconds
            table[place] = address
        self._function(memory[1], memory[2])
        finished = table[0] < ABANDONED
        if memory[3].nbytes <= _MOST_KEPT:
            self._idle.append(memory)
        return finished


@functools.lru_cache(maxsize=256)
def compiled(recursion: Recursion, variant: Variant) -> Kernel:
    return Kernel(recursion, variant)


def allocate(dtype: np.dtype, *shape: int) -> np.ndarray:
    """Uninitialised memory that starts on a cache line. NumPy asks for huge pages, which are much quicker to fill."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -_address(memory) % 64)


def _address(array: np.ndarray) -> int:
    """The first field of the C structure, which NumPy's binary interface fixes. Python's ways take ten times longer."""
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


def _describe(array: np.ndarray | None, owner: Owner) -> list[int]:
    """The address, and the strides between groups, steps and rows."""
    if array is None:
        return [0, 0, 0, 0]
    shape, strides, size = array.shape, array.strides, array.itemsize
    time, row = (2, 1) if owner == "sequence" else (1, 2)
    return [
        _address(array),
        strides[0] // size if shape[0] > 1 else 0,
        strides[time] // size if shape[time] > 1 else 0,
        strides[row] // size if shape[row] > 1 else 0,
    ]
