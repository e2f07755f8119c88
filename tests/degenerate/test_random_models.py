"""A seeded share of the trial in `trial`: the default and, in turn, one of the other paths."""

import pytest

from tests.degenerate import models, trial


@pytest.mark.parametrize("seed", [*range(30), 139, 835, 1002, *range(models.FIRST_DRIVEN, models.FIRST_DRIVEN + 4)])
def test_no_path_is_wrong_without_a_word(seed):
    assert trial.faults(seed, trial.paths_for(seed)) == []


@pytest.mark.parametrize(
    ("seed", "path"),
    [
        (37, "unscented"),
        (79, "unscented"),
        (216, "unscented plain"),
        (132, "unscented plain"),
        (82, "extended plain"),
        (3201, "single steps"),
        *[(seed, trial.STORED) for seed in (29, 78, 953, 1753, 1933, 3171, 3201)],
    ],
)
def test_rare_cases_of_functions_and_single_steps(seed, path):
    assert trial.faults(seed, [path]) == []


@pytest.mark.parametrize("seed", [0, 2, 8, 14, 21, 36, 46])
def test_no_gradient_is_wrong_without_a_word(seed):
    assert trial.faults(seed, trial.paths_for(seed), slopes=True) == []


@pytest.mark.parametrize("seed", [3, 26])
def test_single_steps_have_the_right_gradient(seed):
    assert trial.faults(seed, ["single steps"], slopes=True) == []
