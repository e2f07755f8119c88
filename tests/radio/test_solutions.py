import pytest
import torch

from torchkf._support.errors import InputError
from torchkf.radio import Solutions, SolutionTable


def test_a_solution_needs_a_finite_value_and_a_weight():
    values = torch.tensor([1.0, torch.nan, 3.0])
    table = SolutionTable("tec", {"ant": ("a", "b", "c")}, values, weights=torch.tensor([1, 1, 0]))
    assert table.valid.tolist() == [True, False, False]
    solutions = Solutions({"tec000": table})
    assert solutions["tec"] is solutions["tec000"] is table
    with pytest.raises(KeyError, match="there are tec000"):
        solutions["clock"]


def test_values_must_fit_the_axes():
    with pytest.raises(InputError, match=r"sigmas have shape \(3,\)"):
        SolutionTable("tec", {"ant": ("a", "b")}, torch.zeros(2), sigmas=torch.zeros(3))
