"""Progress on stderr."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

_LOG_INTERVAL_SECONDS = 10.0


def track(items: Iterable[T], description: str, *, total: int | None = None, quiet: bool = False) -> Iterator[T]:
    """Iterate with a bar on a terminal, an occasional line in a log file, and nothing when ``quiet``."""
    if quiet:
        yield from items
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import track as bar

        yield from bar(items, escape(description), total=total, console=Console(stderr=True))
    else:
        yield from _log(items, description, "" if total is None else f"/{total}")


def _log(items: Iterable[T], description: str, out_of: str) -> Iterator[T]:
    done, reported = 0, time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - reported > _LOG_INTERVAL_SECONDS:
            print(f"{description}: {done}{out_of}", file=sys.stderr)
            reported = time.monotonic()
    print(f"{description}: {done}{out_of} done", file=sys.stderr)
