"""A program written against a release keeps working: the recorded names, arguments and flags stay."""

import pytest

from tests import public_surface

REMEDY = "if this is a deliberate addition, run 'python -m tests.public_surface'; a removal breaks users' programs"


def test_the_public_surface_is_the_recorded_one():
    assert public_surface.record() == public_surface.RECORD.read_text().splitlines(), REMEDY


def test_the_api_reference_is_current():
    assert public_surface.reference() == public_surface.REFERENCE.read_text(), REMEDY


@pytest.mark.parametrize(
    ("now", "breaks"),
    [
        ("m.f(a, b=1, c=2, *, d=3, e=4, **more)", False),
        ("m.f(a, c=2, b=1, *, d=3)", True),
        ("m.f(a, b=2, *, d=3)", True),
        ("m.f(a, b=1)", True),
        ("m.f(a, b=1, *, d=3, e)", True),
        ("m.g(a, b=1, *, d=3)", True),
    ],
)
def test_a_call_may_only_gain_arguments_with_defaults(now, breaks):
    assert bool(public_surface.broken(["m.f(a, b=1, *, d=3)"], [now])) == breaks
