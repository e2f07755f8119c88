import re

import astropy_iers_data
import numpy as np
import pytest
from hypothesis import given, settings

from tests.vlbi.files import SAVED_AS, damaged, save
from torchkf._support.errors import InputError
from torchkf.vlbi import read_eop
from torchkf.vlbi.io.lines import calendar_date

DAYS = range(57750, 57758)  # a leap second ends MJD 57753


def truth(mjd):
    """Cubics, which the interpolation must give back exactly: x, y ("), UT1-UTC (s), dX, dY (")."""
    t = np.asarray(mjd) - 57754
    return np.stack([0.1 + 1e-3 * t**2, 0.3 + 0 * t, -0.4 - 1e-5 * t**3 + (t >= 0), 1e-4 * t, -2e-4 + 0 * t], axis=-1)


def c04_text(old=False):
    lines = ["EOP (IERS) 14 C04 TIME SERIES", "(0h UTC)"] if old else ["# EOP (IERS) 20 C04 TIME SERIES"]
    for day in DAYS:
        x, y, ut1, dx, dy = (f"{value:12.7f}" for value in truth(day))
        middle = f"{day:7}{x}{y}{ut1}  1e-3{dx}{dy}" if old else f"   0{day:10.2f}{x}{y}{ut1}{dx}{dy}  0.0  0.0  1e-3"
        lines.append(f"{calendar_date(day):%Y  %m  %d}{middle}   0.000030   0.000030")
    return "\n".join(lines) + "\n"


def read(folder, content):
    return read_eop(save(folder, {"c04": content}) / "c04")


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("way", SAVED_AS)
def test_interpolation_across_a_leap_second_in_every_layout(tmp_path, way, old):
    mjd = np.linspace(DAYS[0], DAYS[-1], 29)
    np.testing.assert_allclose(read(tmp_path, SAVED_AS[way](c04_text(old))).at(mjd), 1000 * truth(mjd), atol=1e-8)


@pytest.mark.parametrize("mjd", [57749.9, 57757.1])
def test_an_epoch_outside_the_table_is_an_error(tmp_path, mjd):
    with pytest.raises(InputError, match="c04: covers MJD 57750 to 57757"):
        read(tmp_path, c04_text()).at(np.array([57755, mjd]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (c04_text()[:-40], "line 9: .* cut short"),
        (c04_text().replace("57752.00", "57762.00"), "line 4: the MJD does not match"),
        (c04_text() + c04_text(), "line 11: the dates do not increase"),
        (c04_text().replace("0.3000000", "300.00000"), "line 2: a value is over"),
        ("mjd,x,y\n", "holds no C04"),
        (re.sub(r"\S+(?= +-0.0002000)", "-0.105", c04_text()), "dPsi and dEps"),
    ],
    ids=range(6),
)
def test_errors_name_the_line_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@settings(max_examples=100)
@given(damaged(c04_text().encode()))
def test_damage_gives_a_table_or_one_line(tmp_path_factory, content):
    try:
        values = read(tmp_path_factory.getbasetemp(), content).at(np.array([57753.5]))
    except InputError as error:
        assert "\n" not in str(error)  # noqa: PT017
    else:
        assert np.isfinite(values).all()


def test_the_packaged_series_agree_and_predictions_follow_c04(c04):
    mjd = np.arange(58000.5, 59000, 50)
    difference = read_eop(astropy_iers_data.IERS_A_FILE).at(mjd) - c04.at(mjd)
    assert 0 < np.abs(difference).max() < 1
    assert c04.mjd[-1] > c04.final_until + 100
    assert (np.diff(c04.mjd) == 1).all()
