"""Which path a call takes, and what keeps it off a faster one."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import torch

from torchkf._support.errors import InputError
from torchkf.filters.linearisation import SigmaPoints

_METHODS = "forward", "smooth", "log_likelihood", "sample"
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class _Answer(BaseException):
    """Ends a pass as soon as its path is known. No handler on the way is meant to catch it."""


def announce(path: str, start: int, why: str) -> None:
    """Called by a path that is offered the steps from ``start`` on, once it has taken them or stepped aside."""
    if not torch.compiler.is_compiling() and (listener := _listener.get()) is not None:
        before = f" The first {start} steps are plain, while the prior is diffuse or very wide." if start else ""
        listener(f"{path}: {why}.{before if path != 'plain' else ''}")


@contextmanager
def paths_taken(*, stop: bool = False) -> Iterator[list[str]]:
    """What the passes inside the block announce. With ``stop``, the first announcement ends the block."""
    paths: list[str] = []

    def listen(path: str) -> None:
        paths.append(path)
        if stop:
            raise _Answer

    token = _listener.set(listen)
    try:
        with suppress(_Answer):
            yield paths
    finally:
        _listener.reset(token)


def explain(kf: Any, y: Any, prior: Any, method: str, /, **options: Any) -> str:
    """One line that starts with "compiled", "parallel" or "plain". The pass is run until its path is known."""
    if method not in _METHODS:
        raise InputError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
    if (kf.method.points is not None and not isinstance(kf.method.points, SigmaPoints)) or not hasattr(kf, "compiled"):
        return f"plain: {type(kf).__name__} has no kernel for a whole pass, and takes one step at a time."
    if not (kf.compiled or getattr(kf, "parallel", False)):
        return "plain: the filter was made with compiled=False."
    if isinstance(y, Iterator):
        return "plain: y is an iterator, whose steps are taken as they arrive; a kernel needs one tensor."
    with paths_taken(stop=True) as paths:
        getattr(kf, method)(y, prior, **options)
    if paths and not paths[0].startswith("plain") and options.get("iterations", 1) > 1:
        return "plain: each of the iterations after the first linearises about the last result, step by step."
    if paths:
        return paths[0]
    if options.get("details"):
        return "plain: details=True keeps what only the steps in torch work out."
    if isinstance(y, list | tuple):
        return "plain: y is a list of steps that are large or not all alike; a kernel needs one tensor (..., T, m)."
    return "plain: the belief stays diffuse or very wide, and a later observation may still narrow it."
