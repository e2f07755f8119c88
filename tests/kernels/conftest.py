import math

import pytest

from torchkf.filters import shortcuts
from torchkf.filters.compiled import eligibility
from torchkf.kernels.kalman import plan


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

    monkeypatch.setattr("torchkf.filters.kalman.through_kernel", watched)
    return runs
