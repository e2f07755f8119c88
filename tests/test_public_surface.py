"""A program written against a release keeps working: the recorded names, arguments and flags stay."""

from tests import public_surface

REMEDY = "if this is a deliberate addition, run 'python -m tests.public_surface'; a removal breaks users' programs"


def test_the_public_surface_is_the_recorded_one():
    assert public_surface.record() == public_surface.RECORD.read_text().splitlines(), REMEDY


def test_the_api_reference_is_current():
    assert public_surface.reference() == public_surface.REFERENCE.read_text(), REMEDY
