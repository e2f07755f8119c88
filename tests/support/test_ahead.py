import itertools
import threading

import pytest

from torchkf._support.ahead import ahead


@pytest.mark.parametrize("depth", [0, 1, 5])
def test_items_and_then_the_error_arrive_in_order(depth):
    def items():
        yield from (None, 0, [], 3)
        raise OSError("unreadable")

    with ahead(items(), depth) as found:
        assert list(itertools.islice(found, 4)) == [None, 0, [], 3]
        with pytest.raises(OSError, match="unreadable"):
            next(found)


def test_leaving_early_stops_the_other_thread():
    makers = []
    with ahead((makers.append(threading.current_thread()) for _ in itertools.count()), 3) as found:
        next(found)
    assert 1 <= len(makers) <= 4
    assert not makers[0].is_alive()
