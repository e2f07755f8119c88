import numpy as np
import pytest

from torchkf.vlbi import read_catalogues, read_eop, simulate_session
from torchkf.vlbi.model.orientation import EopTable


@pytest.fixture(scope="session")
def table():
    """Made-up Earth orientation around the simulator's date, so that no test depends on a package's release."""
    days = np.arange(-5.0, 40.0)
    return EopTable(58945 + days, np.array([55, 409, -229, 0.3, -0.1]) + np.outer(days, [0.5, 1.0, -1.2, 0, 0]))


@pytest.fixture(scope="session")
def small(table):
    """Three stations for an hour."""
    return simulate_session(stations=3, hours=1, eop=table, seed=1).session


@pytest.fixture(scope="session")
def c04():
    return read_eop()


@pytest.fixture(scope="session")
def catalogues(test_data):
    return read_catalogues(test_data / "vlbi/apriori", test_data / "vlbi_raw/tables")
