"""A seeded share of the trial in `trial`: the default and, in turn, one of the other paths."""

import pytest

from tests.degenerate import trial


@pytest.mark.parametrize("seed", [*range(30), 835, 1002])
def test_no_path_is_wrong_without_a_word(seed):
    assert trial.faults(seed, trial.paths_for(seed)) == []


@pytest.mark.parametrize(
    ("seed", "path"),
    [
        (79, "unscented"),
        (216, "unscented plain"),
        (132, "unscented plain"),
        (82, "extended plain"),
        (29, "single steps"),
        (78, "single steps"),
        (953, "single steps"),
        (1753, "single steps"),
        (1933, "single steps"),
        (3171, "single steps"),
    ],
)
def test_rare_cases_of_functions_and_single_steps(seed, path):
    assert trial.faults(seed, [path]) == []


@pytest.mark.parametrize("seed", [0, 2, 8, 14, 21, 36, 46])
def test_no_gradient_is_wrong_without_a_word(seed):
    assert trial.faults(seed, trial.paths_for(seed), slopes=True) == []
