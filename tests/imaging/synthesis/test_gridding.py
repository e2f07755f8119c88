import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchkf.imaging.synthesis.field import Beam, Raster
from torchkf.imaging.synthesis.gridding import to_image, to_visibilities

FREQUENCIES = torch.tensor([2.5e8, 3e8], dtype=torch.float64)


@pytest.mark.parametrize("compiled", [True, False])
@settings(max_examples=8)
@given(side=st.integers(4, 37), width=st.floats(0.01, 1.2), seed=st.integers(0, 1000))
def test_both_paths_are_the_direct_transform(compiled, side, width, seed):
    generator = torch.Generator().manual_seed(seed)
    uvw = 20 * torch.randn(30, 3, dtype=torch.float64, generator=generator)
    values = torch.randn(30, 2, dtype=torch.complex64, generator=generator)
    values[3] = 0
    sky, raster = torch.randn(side, side, generator=generator), Raster((0, 0), side, width / side)
    m, west = torch.cartesian_prod(*[(torch.arange(side).double() - side // 2) * width / side] * 2).T
    paths = uvw @ torch.stack([-west, m, (1 - west**2 - m**2).sqrt() - 1])
    fringes = (2j * math.pi * paths[:, None] * FREQUENCIES[:, None] / 299_792_458).exp()
    image = (fringes.conj() * values[..., None]).sum((0, 1)).real.view(side, side)
    model = fringes @ sky.flatten().cdouble() * (values != 0)
    assert (to_image(raster, uvw, FREQUENCIES, values, compiled=compiled) - image).norm() < 2e-4 * image.norm()
    ours = to_visibilities(raster, uvw, FREQUENCIES, sky, values != 0, compiled=compiled)
    assert (ours - model).norm() < 2e-4 * model.norm()


def test_the_gradient_of_one_is_the_other(device):
    generator, raster = torch.Generator().manual_seed(0), Raster((0, 0), 8, 0.02)
    uvw, sky = (torch.randn(n, k, dtype=torch.float64, generator=generator).to(device) for n, k in ((9, 3), (8, 8)))
    values = torch.ones(9, 2, dtype=torch.complex128, device=device, requires_grad=True)
    (to_image(raster, 9 * uvw, FREQUENCIES.to(device), values) * sky).sum().backward()
    expected = to_visibilities(raster, 9 * uvw, FREQUENCIES.to(device), sky, values != 0, compiled=False)
    torch.testing.assert_close(values.grad, expected)


def test_the_beam_of_gaussian_coverage():
    angle, generator = math.radians(30), torch.Generator().manual_seed(0)
    axes = torch.tensor([[math.sin(angle), math.cos(angle)], [math.cos(angle), -math.sin(angle)]]).double()
    uv = torch.randn(8000, 2, dtype=torch.float64, generator=generator) * torch.tensor([100.0, 250.0]) @ axes
    widths = [math.sqrt(8 * math.log(2)) / (math.tau * spread) for spread in (100, 250)]
    for fit in (Beam.fitted, Beam.curved):
        assert fit(uv, torch.ones(8000).double(), 1.0).shape == pytest.approx([*widths, angle], rel=0.04)
