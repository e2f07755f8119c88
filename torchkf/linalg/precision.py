"""Keeping matrix products in their operands' precision, whatever autocast and TF32 say."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import ParamSpec, TypeVar

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_BACKENDS = ("cuda", "mkldnn")


class _FullProducts:
    """The setting belongs to the process, so the first thread to enter changes it and the last to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.overall: str | None = None
        self.each: list[str] = []

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            if self.users > 1:
                return
            self.each, self.overall = [getattr(torch.backends, name).matmul.fp32_precision for name in _BACKENDS], None
            with suppress(RuntimeError):  # torch has two interfaces, and the older refuses to answer for the newer
                self.overall = torch.get_float32_matmul_precision()
            self._set(self.overall and "highest", ["ieee"] * len(_BACKENDS))

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self._set(self.overall, self.each)

    def _set(self, overall: str | None, each: list[str]) -> None:
        if overall is not None:
            torch.set_float32_matmul_precision(overall)
        for name, precision in zip(_BACKENDS, each, strict=True):
            getattr(torch.backends, name).matmul.fp32_precision = precision

    def is_needed(self) -> bool:
        if torch.compiler.is_compiling():
            return False
        setting, full = torch._C._get_fp32_precision_getter, ("none", "ieee")
        return setting("cuda", "matmul") not in full or setting("mkldnn", "matmul") not in full or self.users > 0


_FULL_PRODUCTS = _FullProducts()


def _autocasting() -> list[str]:
    if not (torch._C._is_any_autocast_enabled() or torch.is_autocast_enabled("mps")):
        return []
    return [device for device in ("cpu", "cuda", "mps", "xpu") if torch.is_autocast_enabled(device)]


@contextmanager
def _full_precision() -> Iterator[None]:
    with ExitStack() as stack:
        for device in _autocasting():
            stack.enter_context(torch.autocast(device, enabled=False))
        if _FULL_PRODUCTS.is_needed():
            stack.enter_context(_FULL_PRODUCTS)
        yield


def in_full_precision(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Run ``function`` with autocast off and float32 products unrounded. It costs little when they are."""

    @functools.wraps(function)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if not (_autocasting() or _FULL_PRODUCTS.is_needed()):
            return function(*args, **kwargs)
        with _full_precision():
            return function(*args, **kwargs)

    return guarded
