import math

import pytest
import torch

from torchkf.radio.io import read_sky_model
from torchkf.visibilities.data import Field
from torchkf.visibilities.sky.calibrators import default_sky

PLACES = {"3C286": (3.5392577, 0.5324852), "1934": (5.1461779, -1.1119960), "3C48": (0.4262457, 0.5787470)}


def flux(name, centre, *frequencies):
    band = torch.tensor(frequencies, dtype=torch.float64)
    sky, standard = default_sky(Field(0, name, centre), band)
    assert (float(sky.ra), float(sky.dec)) == centre
    return sky.flux(band)[0, :, 0].tolist(), standard


@pytest.mark.filterwarnings("error")
def test_published_fluxes():
    # CASA's setjy gives 15.016 Jy in the first channel of the NGC 5921 data.
    assert flux("a", PLACES["3C286"], 1.41266507e9) == (
        [pytest.approx(15.016, abs=1e-3)],
        "3C286 (Perley and Butler 2017)",
    )
    assert flux("a", PLACES["3C286"], 150e6) == ([pytest.approx(27.477)], "3C286 (Scaife and Heald 2012)")
    assert flux("a", PLACES["1934"], 1.38e9, 4.8e9, 8.64e9)[0] == pytest.approx([14.95, 5.83, 2.84], rel=2e-3)
    assert flux("3C2860", (3.54, 0.53), 1e9, 2e9) == ([1, 1], None)


def test_3c48_is_as_in_the_lofar_pipeline(test_data):
    band = torch.tensor([60e6, 130e6, 180e6], dtype=torch.float64)
    theirs = read_sky_model(test_data / "radio" / "skymodels" / "prefactor_3c48-SH.skymodel").flux(band)[0, :, 0]
    assert flux("BEAM_0", PLACES["3C48"], *band.tolist())[0] == pytest.approx(theirs.tolist(), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("3c 286", "3C286"),
        ("J1331+3030", "3C286"),
        ("0542+498=3C147", "3C147"),
        ("PKS B1934-638", "1934"),
        ("Cyg-A", "Cyg"),
    ],
)
def test_a_name_is_enough_with_a_warning(name, source):
    with pytest.warns(UserWarning, match="by its name"):
        assert flux(name, (0.0, math.pi / 2), 1e9)[1].startswith(source)


def test_a_spectrum_is_not_followed_far_beyond_its_band():
    with pytest.warns(UserWarning, match="extrapolated"):
        assert flux("a", PLACES["1934"], 9e9)[1]
    with pytest.warns(UserWarning, match="no flux scale"):
        assert flux("a", PLACES["3C286"], 230e9) == ([1], None)
