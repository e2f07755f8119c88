import math
from dataclasses import replace

import pytest
import torch
from astropy import units
from astropy.coordinates import SkyCoord

from torchkf._support.geodesy import SPEED_OF_LIGHT
from torchkf.visibilities.sky.model import SkyModel

CENTRE = (0.4, 1.0)


def source(**changes):
    sky = SkyModel.points([1.3], [1.2], [4.0])
    return replace(
        sky, **{name: torch.tensor([value], dtype=getattr(sky, name).dtype) for name, value in changes.items()}
    )


def test_direction_cosines_match_astropy():
    sky = SkyModel.points([0.45, 6.0, 3.5], [1.02, 0.3, -0.4], [1.0] * 3)
    centre, places = SkyCoord(*CENTRE, unit="rad"), SkyCoord(sky.ra.numpy(), sky.dec.numpy(), unit="rad")
    distance, angle = torch.tensor(centre.separation(places).rad), torch.tensor(centre.position_angle(places).rad)
    expected = torch.stack([distance.sin() * angle.sin(), distance.sin() * angle.cos(), distance.cos()], -1)
    torch.testing.assert_close(sky.lmn(CENTRE), expected)


@pytest.mark.parametrize(
    ("logarithmic", "expected"), [(True, 4 * 3 ** (-0.7 + 0.2 * math.log10(3))), (False, 4 - 0.7 * 2 + 0.2 * 4)]
)
def test_spectra(logarithmic, expected):
    sky = source(stokes=[4, 1, 0.5, 0.2], spectral_terms=[-0.7, 0.2], logarithmic=logarithmic)
    assert sky.flux(torch.tensor([450e6]).double())[0, 0].tolist() == pytest.approx([expected, 1, 0.5, 0.2])


def test_faraday_rotation_turns_q_into_u():
    flux = source(faraday=[0.5, 0, math.pi / 16]).flux(torch.tensor([SPEED_OF_LIGHT / 2], dtype=torch.float64))
    assert flux[0, 0].tolist() == pytest.approx([4, 0, 2, 0])


def test_circular_coherency_is_the_linear_one_seen_by_other_feeds():
    sky, frequencies = source(stokes=[4, 1, 0.5, 0.2]), torch.tensor([1e8]).double()
    linear = sky.coherency(frequencies)[0, 0]
    assert linear.flatten().tolist() == [5, 0.5 + 0.2j, 0.5 - 0.2j, 3]
    feeds = torch.tensor([[1, 1j], [1, -1j]], dtype=torch.complex128) / math.sqrt(2)
    torch.testing.assert_close(sky.coherency(frequencies, circular=True)[0, 0], feeds @ linear @ feeds.mH)


def test_an_absolute_orientation_counts_from_north_at_the_source():
    """A thin Gaussian far from the centre has the visibility of points strung along its position angle."""
    sky = source(shape=[1e-5, 0, 0.6], absolute_orientation=True)
    offsets = torch.linspace(-3e-5, 3e-5, 201).double()
    line = SkyCoord(1.3, 1.2, unit="rad").directional_offset_by(0.6 * units.rad, offsets.numpy() * units.rad)
    brightness = torch.softmax(-4 * math.log(2) * (offsets / 1e-5) ** 2, 0)
    uvw = 5e4 * torch.randn(20, 3, generator=torch.Generator().manual_seed(0)).double()
    phases = 2 * math.pi * uvw @ SkyModel.points(line.ra.rad, line.dec.rad, brightness).lmn(CENTRE).T
    expected = (brightness * torch.exp(1j * phases)).sum(-1).abs()

    def envelope(model):
        return torch.exp(-(uvw @ model.taper(CENTRE)[0].T).square().sum(-1))

    torch.testing.assert_close(envelope(sky), expected, atol=1e-5, rtol=0)
    assert (envelope(source(shape=[1e-5, 0, 0.6])) - expected).abs().max() > 0.2


def test_selection_drops_empty_patches():
    sky = SkyModel.points([0.1, 0.2, 0.3], [0.0] * 3, [1.0, 2, 3], names=["a", "b", "c"])
    bright = sky.select(sky.stokes[:, 0] > 1.5)
    assert (bright.names, bright.patch_names, bright.patch.tolist()) == (("b", "c"), ("b", "c"), [0, 1])
    assert bright.patch_directions[:, 0].tolist() == [0.2, 0.3]
