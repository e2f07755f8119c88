"""Overlap the making of items with their use."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


@contextmanager
def ahead(items: Iterable[Item], depth: int) -> Iterator[Iterator[Item]]:
    """The same items, made up to ``depth`` in advance by a second thread; with a depth of 0, by this one.

    An exception arrives in its item's place. Once the ``with`` block is over, ``items`` is no longer being run.
    """
    source = ([item] for item in items)
    pool = ThreadPoolExecutor(1, "torchkf")

    def in_advance() -> Iterator[Item]:
        pending: deque[Future[list[Item]]] = deque(pool.submit(next, source, []) for _ in range(depth))
        while found := pending.popleft().result():
            pending.append(pool.submit(next, source, []))
            yield found.pop()

    try:
        yield in_advance() if depth else iter(items)
    finally:
        pool.shutdown(cancel_futures=True)
