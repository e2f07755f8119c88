import gzip
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.vlbi.files import SAVED_AS, assert_same_session, assert_session_or_one_line, damaged
from torchkf._support.errors import InputError
from torchkf.vlbi import read_session, write_ngs

FIXTURE = Path(__file__).parent.parent / "fixtures" / "simulated.ngs"


def card(text, number, serial=1):
    return f"{text:70}{serial:8}{number:02}\n"


TYPED = (
    "DATA IN NGS FORMAT FROM DATABASE 91JAN02XA_V004\nA title\n"
    "BIG DISH   -2831687.00000  4675733.00000  3275327.00000 X-YE   8.19350\n"
    "SMALL       4075627.00000   931774.00000  4801552.00000 AZEL      1e-3\n$END\n"
    "NEAR 0     3 30     0.000000 - 0 30     0.000000\n$END\n  .8212990000000D+04           GR PH\n$END\n"
    + card("BIG DISH  SMALL     NEAR 0     91  1  2 23 59  30.5000000000", 1)
    + card("   -1575572.000000001000.00000 -1883368.7895357820    .01406 0      I", 2)
    + card("    .00300   -.04000    .00000    .00000", 5)
    + card("    28.700    29.500  1006.782  -999.000    79.818    31.300 0 0", 6)
    + card("        1.5000000000 750.00000         .0075959511**********  0", 8)
)


def read(tmp_path, content):
    (tmp_path / "session").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_session(tmp_path / "session")


def test_fields_signs_and_units(tmp_path):
    session = read(tmp_path, TYPED)
    rows, (source,) = session.observations, session.sources
    assert (session.name, session.day, rows.seconds[0]) == ("91JAN02XA", 48258, 86370.5)
    assert [(s.name, s.mount, s.axis_offset) for s in session.stations] == [
        ("BIG_DISH", "X-YE", 8.1935),
        ("SMALL", "AZEL", 1e-3),
    ]
    assert np.degrees([source.right_ascension, source.declination]) == pytest.approx([52.5, -0.5])
    assert 1e9 * rows.delay[0] == pytest.approx(-1575572 - 1.5 + (-0.04 - 0.003), abs=1e-6)
    assert 1e9 * rows.sigma[0] == pytest.approx(1250)
    np.testing.assert_equal((rows.pressure, rows.temperature), ([[1006.782, np.nan]], [[28.7, 29.5]]))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        (".01406 0", ".01406 2"),
        ("*  0", "* -1"),
        ("-1575572.0", "*" * 10),
        ("1.5000000000", "-nan".rjust(12)),
    ],
)
def test_flags_and_overflowed_delays_make_an_observation_unusable(tmp_path, old, new):
    text = TYPED.replace("1000.00000", "    .01000").replace(old, new)
    assert read(tmp_path, text).observations.usable[0] == (old == "")


@pytest.mark.parametrize(("written", "mount"), [("DELU", "RICH"), ("X-Y1", "X-YN"), ("x-y2", "X-YE")])
def test_other_names_of_mounts(tmp_path, written, mount):
    station = read(tmp_path, TYPED.replace("X-YE", written)).stations[0]
    assert (station.mount, station.axis_offset) == (mount, 8.1935)


def test_round_trip(tmp_path, small):
    write_ngs(tmp_path / "out.ngs", small)
    assert_same_session(read_session(tmp_path / "out.ngs"), small)
    with pytest.raises(InputError, match="exists"):
        write_ngs(tmp_path / "out.ngs", small)


def test_the_stored_file_opens():
    session = read_session(FIXTURE)
    assert [station.name for station in session.stations] == ["BAVARIA", "HAWAII", "HONSHU"]
    assert session.observations.usable.sum() == FIXTURE.read_text().count("02\n") > 10


@pytest.mark.parametrize("way", SAVED_AS)
def test_every_way_of_saving_reads_the_same(tmp_path, way):
    assert_same_session(read(tmp_path, SAVED_AS[way](FIXTURE.read_text())), read_session(FIXTURE))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("X-YE", "ALTZ", "line 3: unknown mount"),
        ("4675733.00000", "467573.00000", "BIG_DISH is not on the Earth"),
        ("SMALL     NEAR", "OTHER     NEAR", "line 10: 'OTHER' is not in"),
        ("91  1  2", "91  2 30", "line 10: 91-2-30 is not a date"),
        ("    .00300", "    ,00300", "line 12: expected a number"),
        ("     105", "     205", "line 12: card 5 of observation 2"),
        (" 3 30 ", "25 30 ", "line 6: .* not a right ascension"),
    ],
)
def test_errors_name_the_line_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"session.*{message}"):
        read(tmp_path, TYPED.replace(old, new))


@pytest.mark.parametrize(
    ("header", "own", "usable"),
    [("PH PH", "  ", False), ("GR PH", "PH", False), ("PH PH", "GR", True), ("   PH", "  ", True)],
)
@pytest.mark.parametrize("way", ["crlf", "one space"])
def test_phase_delays_are_left_out(tmp_path, recwarn, header, own, usable, way):
    text = TYPED.replace("1000.00000", "    .01000").replace("GR PH", header).replace(" 0      I", f" 0 {own}   I")
    if way == "one space":  # a lone type is then taken for that of the delays, which is the safe side
        text, usable = text.replace("BIG DISH", "BIG_DISH").replace("NEAR 0", "NEAR_0"), usable and header != "   PH"
        text = text.replace(".0075959511**********", ".007 .008")
    assert read(tmp_path, SAVED_AS[way](text)).observations.usable[0] == usable
    assert any("phase delays" in str(warning.message) for warning in recwarn) != usable


def test_serial_numbers_may_fill_their_columns(tmp_path):
    lines = FIXTURE.read_text().splitlines()
    filled = [f"{line[:69]}0{line[70:].replace(' ', '0')}" if len(line) == 80 else line for line in lines]
    assert_same_session(read(tmp_path, "\n".join(filled)), read_session(FIXTURE))


def test_a_last_observation_without_its_weather_is_kept(tmp_path):
    lines = FIXTURE.read_text().splitlines()
    with pytest.warns(UserWarning, match="lacks card 6"):
        assert read(tmp_path, "\n".join(lines[:-2] + lines[-1:])).observations.usable[-1]


def test_a_file_without_ionosphere_warns(tmp_path):
    with pytest.warns(UserWarning, match="no ionosphere"):
        read(tmp_path, "".join(TYPED.splitlines(keepends=True)[:-1]))


def test_a_cut_anywhere_in_the_last_observation_is_an_error_or_a_warning(tmp_path):
    text = FIXTURE.read_text().rstrip()
    for lost in range(1, 4 * 81 - 2, 3):
        between_cards = text[:-lost].rstrip() + "\n" in (text[: len(text) - 81 * cards + 1] for cards in range(1, 4))
        with pytest.warns(match="lacks card") if between_cards else pytest.raises(InputError, match="line"):
            read(tmp_path, text[:-lost])
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path, gzip.compress(text.encode())[:-20])


@settings(max_examples=150)
@given(st.sampled_from([TYPED.encode(), FIXTURE.read_bytes()]).flatmap(damaged))
def test_damage_gives_a_session_or_one_line(tmp_path_factory, content):
    assert_session_or_one_line(lambda: read(tmp_path_factory.getbasetemp(), content))


def test_the_real_file(test_data):
    session = read_session(test_data / "vlbi/ngs-2015/15AUG04XA_N004.gz")
    assert (len(session.stations), len(session.observations), session.observations.usable.sum()) == (9, 5873, 4992)
