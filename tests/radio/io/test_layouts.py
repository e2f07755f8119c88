import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchkf._support.errors import InputError
from torchkf.radio.io.layouts import read_layout

ROWS = "Å,3828763.5,442449,5064923\nB,3828746,442592,5064923.25\n"
TEXT = "name,x_m,y_m,z_m\n" + ROWS


def parse(folder, text, encoding="utf-8"):
    (folder / "a.csv").write_bytes(text.encode(encoding))
    return read_layout(folder / "a.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((TEXT.replace("\n", "\r\n"), encoding) for encoding in ("utf-8-sig", "utf-16", "latin-1")),
        (ROWS, "utf-8"),
        (TEXT.upper().replace(",", "\t"), "utf-8"),
        ("sep=;\n" + TEXT.replace(",", ";").replace(".", ",") + ";;;\n", "utf-8"),
        ("# an array\n\n" + TEXT.replace("\n", " # note\n").replace("442449", "442449e0"), "utf-8"),
        ('Z (m),"Station",X (m),Y (m)\n5064923,"Å",3828763.5,442449\n5064923.25,B,3828746,442592', "utf-8"),
        ("#X Y Z dish\n3828763.5 442449 5064923 25 Å EQUATORIAL\n3828746  442592 5064923.25 25 B EQUATORIAL", "utf-8"),
    ],
)
def test_spellings(tmp_path, text, encoding):
    layout = parse(tmp_path, text, encoding)
    assert layout.names == ("Å", "B")
    assert layout.positions.tolist() == [[3828763.5, 442449, 5064923], [3828746, 442592, 5064923.25]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("C,3828.746,442.592,5064.923", "not on the Earth's surface"),
        ("C,3828746,442592", "3 fields"),
        ("C,3828746,5,442592,5,5064923,5", "7 fields"),
        ("C,3828746,nan,5064923", "not on the Earth's surface"),
        ("C,3828746,east,5064923", "'east' is not a number"),
        ("B,3828746,442592,5064923", "listed twice"),
    ],
)
def test_errors_name_the_line_and_cause(tmp_path, row, message):
    with pytest.raises(InputError, match=rf"a\.csv, line 4: .*{message}"):
        parse(tmp_path, TEXT + row)


@settings(max_examples=200)
@given(st.integers(0, len(TEXT)), st.integers(0, 20), st.text(",;\t\n #'\"[.-e09x", max_size=4))
def test_damage_gives_stations_on_earth_or_an_input_error(tmp_path_factory, place, cut, junk):
    try:
        layout = parse(tmp_path_factory.getbasetemp(), TEXT[:place] + junk + TEXT[place + cut :])
    except InputError:
        return
    assert ((layout.positions.norm(dim=-1) - 6.37e6).abs() < 3e4).all()


@pytest.mark.parametrize(
    ("name", "count", "longest"), [("vla_a", 27, 36623), ("vla_d", 27, 1031), ("wsrt", 14, 2700), ("meerkat", 64, 7698)]
)
def test_reference_layouts(test_data, name, count, longest):
    positions = read_layout(test_data / "layouts" / f"{name}.csv").positions
    assert len(positions) == count
    assert float((positions[:, None] - positions).norm(dim=-1).max()) == pytest.approx(longest, abs=1)


def test_the_heading_decides_the_separator(tmp_path):
    assert parse(tmp_path, TEXT.replace("B,", "B;2,")).names == ("Å", "B;2")
