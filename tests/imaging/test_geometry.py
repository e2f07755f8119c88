import numpy as np
import pytest
import torch

from tests.imaging import skies
from torchkf.imaging import Site, square_grid, steering_vectors
from torchkf.imaging.geometry import from_chart, from_horizontal, to_chart, to_horizontal
from torchkf.imaging.sky.catalogue import Catalogue, bright_sources, interpolate


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def test_an_antenna_nearer_the_source_leads_in_phase():
    east = from_horizontal(tensor([90.0]), tensor([0.0]))
    assert steering_vectors(tensor([[0.25, 0, 0]]), east).item() == pytest.approx(1j)


def test_grid_rows_run_east():
    assert square_grid(2, 2.0).tolist() == [[-1, -1], [1, -1], [-1, 1], [1, 1]]


@pytest.mark.parametrize("elevation", [-5.0, 0.0, 40.0, 89.999])
def test_chart_round_trip_and_derivative(elevation):
    chart = to_chart(from_horizontal(tensor(215.0), tensor(elevation)))
    direction, tangents = from_chart(chart)
    assert [float(angle) for angle in to_horizontal(direction)] == pytest.approx([215, elevation])
    torch.testing.assert_close(tangents.T, torch.autograd.functional.jacobian(lambda c: from_chart(c)[0], chart))


@pytest.mark.parametrize("site", [skies.SITE, Site(-45.85, 170.5)])
def test_bright_sources_agree_with_astropy(site):
    from astropy.coordinates import get_sun
    from astropy.time import Time

    sun = get_sun(Time(skies.START, format="unix"))
    ours = bright_sources(site, skies.START)
    for name, (ra, dec) in {"Cas A": skies.CAS_A, "Cyg A": skies.CYG_A, "Sun": (sun.ra.deg, sun.dec.deg)}.items():
        angles = [float(angle) for angle in to_horizontal(ours.directions[ours.names.index(name)])]
        assert skies.degrees_apart(angles, skies.horizontal(ra, dec, skies.START, site)) < 1 / 60


def test_source_lists_are_interpolated_and_go_stale():
    lists = tuple(
        Catalogue(("a",), from_horizontal(tensor([azimuth]), tensor([30.0])), time)
        for azimuth, time in ((10.0, 0.0), (10.4, 40.0))
    )
    np.testing.assert_allclose(to_horizontal(interpolate(lists, 10.0).directions)[0], [10.1], atol=1e-4)
    assert interpolate(lists, 200.0).names == ()
