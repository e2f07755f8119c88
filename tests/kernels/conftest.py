import math

import pytest

from torchkf.filters import shortcuts
from torchkf.filters.compiled import eligibility, linear, usual
from torchkf.kernels.kalman import plan


@pytest.fixture(autouse=True)
def _nothing_prepared():
    """These tests move the limits by which a prepared pass was planned."""
    linear.launches.clear()
    yield
    linear.launches.clear()


@pytest.fixture(params=["general", "unrolled"])
def variant(request, monkeypatch):
    """Run a test on the kernels for any size, and on those that only large jobs would get."""
    monkeypatch.setattr(plan, "STEPS_WORTH_UNROLLING", 1 if request.param == "unrolled" else math.inf)


@pytest.fixture
def kernel_runs(monkeypatch):
    """Offer even the smallest job to the kernels. The list says of each offer whether a kernel's result was used."""
    monkeypatch.setattr(eligibility, "FEWEST_STEPS", 0)
    runs, through_kernel = [], shortcuts.through_kernel

    def watched(*arguments):
        tail = through_kernel(*arguments)
        runs.append(tail is not None)
        return tail

    def watched_usual(*arguments):
        result = usual.usual_pass(*arguments)
        runs.extend([True] * (result is not None))
        return result

    monkeypatch.setattr("torchkf.filters.kalman.through_kernel", watched)
    monkeypatch.setattr("torchkf.filters.kalman.usual_pass", watched_usual)
    return runs
