"""Loads and launches kernels through NVIDIA's driver, on torch's memory and its current stream."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkf.kernels.codegen.kernel import Recursion
from torchkf.kernels.codegen.space import Owner
from torchkf.kernels.cuda import GpuError
from torchkf.kernels.cuda.ptx import Ptx, ptx_of

THREADS_A_BLOCK = 32
"""One warp. A thread may need 255 registers, and small blocks spread a small batch over the whole GPU."""


def _call(name: str, *arguments: Any) -> Any:
    try:
        from cuda.bindings import driver
    except ImportError as error:
        raise GpuError("cuda-bindings is missing: install the 'cuda' extra, torchkf[cuda]") from error
    try:
        status, *results = getattr(driver, name)(*arguments)
    except (RuntimeError, OSError) as error:  # there is no driver, or one that is too old
        raise GpuError(f"{name} failed: {error}") from error
    if status != driver.CUresult.CUDA_SUCCESS:
        raise GpuError(f"{name} failed: {status.name}")
    return results[0] if results else None


def description(device: torch.device) -> str:
    """What a kernel's behaviour depends on, besides its PTX."""
    name, capability = torch.cuda.get_device_name(device), torch.cuda.get_device_capability(device)
    return f"{name} (compute capability {capability[0]}.{capability[1]}, driver {_call('cuDriverGetVersion')})"


@functools.cache
def _context(index: int) -> Any:
    """The device's primary context, which is torch's too."""
    _call("cuInit", 0)
    return _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", index))


@contextlib.contextmanager
def _current(index: int) -> Iterator[None]:
    """A thread of autograd's, or of the user's, may have no context yet, or another device's."""
    _call("cuCtxPushCurrent", _context(index))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent")


@functools.cache  # a module is never unloaded: a captured graph may still launch it
def _loaded(recursion: Recursion, real: str, sizes: tuple[tuple[str, int], ...], index: int) -> tuple[Ptx, Any]:
    if torch.cuda.is_current_stream_capturing():
        raise GpuError("a kernel cannot be loaded while a graph is captured: make the same call once before")
    ptx = ptx_of(recursion, real, sizes)
    with _current(index):
        return ptx, _call("cuModuleGetFunction", _call("cuModuleLoadData", ptx.text.encode() + b"\0"), b"kernel")


class GpuPlan(NamedTuple):
    """The twin of `torchkf.kernels.kalman.plan.Plan`. No two sequences share anything."""

    dtype: torch.dtype
    device: torch.device
    groups: int
    steps: int
    states: int
    observations: int
    members: int = 1
    share: int = 1
    tasks_per_group: int = 1

    def run(self, recursion: Recursion, arrays: Mapping[str, Tensor | None], **sizes: int) -> None:
        """Queue the kernel, and do not wait for it."""
        real, index = "float" if self.dtype == torch.float32 else "double", self.device.index or 0
        ptx, function = _loaded(recursion, real, (("states", self.states), ("observations", self.observations)), index)
        known, entries = self._asdict() | sizes | {"tasks": self.groups}, [0]
        for name, owner in ptx.slots.items():
            entries += [int(known[name])] if owner is None else _describe(arrays.get(name), owner)
        # Torch lends freed memory only to later work on the same stream, so this may go as soon as it is queued.
        workspace = torch.empty(ptx.kept * self.steps * self.groups, dtype=self.dtype, device=self.device)
        table, address = (ctypes.c_int64 * len(entries))(*entries), ctypes.c_void_p(workspace.data_ptr())
        parameters = (ctypes.c_void_p * 2)(ctypes.addressof(table), ctypes.addressof(address))
        grid, block = (math.ceil(self.groups / THREADS_A_BLOCK), 1, 1), (THREADS_A_BLOCK, 1, 1)
        stream = torch.cuda.current_stream(self.device).cuda_stream
        with _current(index):
            _call("cuLaunchKernel", function, *grid, *block, 0, stream, ctypes.addressof(parameters), 0)


def _describe(tensor: Tensor | None, owner: Owner) -> list[int]:
    """The address, and the strides between groups, steps and rows."""
    if tensor is None:
        return [0, 0, 0, 0]
    axes = (0, 2, 1) if owner == "sequence" else (0, 1, 2)
    return [tensor.data_ptr(), *(tensor.stride(axis) if tensor.shape[axis] > 1 else 0 for axis in axes)]
