import math
import warnings
from dataclasses import fields
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchkf._support.errors import InputError
from torchkf.radio.io import read_sky_model, write_sky_model
from torchkf.visibilities.sky.model import SkyModel

TEXT = """\
FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency='150e6', SpectralIndex='[]', LogarithmicSI, \
MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute, RotationMeasure, PolarizedFraction, PolarizationAngle
, , west, 01:00:00, +10.00.00
a, POINT, west, 01:30:00, -00.30.00, 0.001, 0.5, 0, -0.1, , [-0.7, 0.1]
b, GAUSSIAN, west, -06:00:00, 45.15.36.0, 2, , , , 60e6, [3], false, 90, 40, 30, true
'c, é', POINT, , 12h30m, -20d30m, 3, , , , , , , , , , , 2.5, 0.1, 0.3
"""
SHORT = "FORMAT = Name, Type, Ra, Dec, I, SpectralIndex, MajorAxis\n"


def parse(folder, text, encoding="utf-8"):
    (folder / "a.sky").write_bytes(text.encode(encoding))
    return read_sky_model(folder / "a.sky")


def assert_same(found, expected):
    for field in fields(SkyModel):
        one, two = getattr(found, field.name), getattr(expected, field.name)
        assert one == two if isinstance(one, tuple) else torch.allclose(one.double(), two.double(), 1e-12, 1e-12), (
            field.name
        )


def test_values(tmp_path):
    sky = parse(tmp_path, TEXT)
    assert (sky.names, sky.patch_names, sky.patch.tolist()) == (("a", "b", "c, é"), ("west", "c, é"), [0, 0, 1])
    assert sky.ra.rad2deg().tolist() == pytest.approx([22.5, 270, 187.5])
    assert sky.dec.rad2deg().tolist() == pytest.approx([-0.5, 45.26, -20.5])
    assert sky.patch_directions.rad2deg().flatten().tolist() == pytest.approx([15, 10, 187.5, -20.5])
    assert sky.stokes[0].tolist() == [0.001, 0.5, 0, -0.1]
    assert sky.reference_frequency.tolist() == [150e6, 60e6, 150e6]
    assert sky.spectral_terms.tolist() == [[-0.7, 0.1], [3, 0], [0, 0]]
    assert (sky.logarithmic.tolist(), sky.absolute_orientation.tolist()) == ([True, False, True], [False, True, False])
    assert sky.shape[1].rad2deg().tolist() == pytest.approx([90 / 3600, 40 / 3600, 30])
    assert sky.faraday[2].tolist() == [0.1, 0.3, 2.5]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_encodings(tmp_path, encoding):
    assert_same(parse(tmp_path, TEXT.replace("\n", "\r\n"), encoding), parse(tmp_path, TEXT))


def _separated(mark):
    return TEXT.replace(", ", mark).replace(f"c{mark}é", "c, é")


@pytest.mark.parametrize(
    "text",
    [
        _separated(",\t"),
        _separated("\t"),
        _separated(";"),
        _separated(" ,"),
        TEXT.replace("\n", "  # note, with 'marks\n\n  # format = of no concern\n"),
        TEXT.replace("POINT", "point").replace("true", "TRUE").replace("FORMAT = Name, Type", "format=NAME, type"),
        TEXT.replace("FORMAT = ", "# (").replace("PolarizationAngle", "PolarizationAngle) = format"),
        TEXT.replace("FORMAT = ", ""),
        TEXT.replace("+10.00.00", "+10.00.00, 2.001"),
        TEXT.replace("0.001", "1e-3").replace("60e6", "6D+07"),
        TEXT.replace("-00.30.00", "-0.5deg").replace("01:30:00", f"{math.pi / 8}rad").replace("12h30m", "187.30.00"),
        TEXT.replace("45.15.36.0", "+45 15 3.6e1").replace("-20d", "\N{MINUS SIGN}20d"),
        TEXT.replace("Name,", "Category=fixed'2', Name,").replace("0.3\n", "0.3,,,"),
    ],
)
def test_spellings(tmp_path, text):
    assert_same(parse(tmp_path, text), parse(tmp_path, TEXT))


@pytest.mark.parametrize(
    ("position", "degrees", "message"),
    [
        ("0.5, -0.25", (28.647890, -14.323945), "'rad'"),
        ("30, -0.25", (30, -0.25), "'deg'"),
        ("2:00:00, -00:30:00", (30, -0.5), "colons"),
    ],
)
def test_an_ambiguous_position_says_how_it_was_read(tmp_path, position, degrees, message):
    with pytest.warns(UserWarning, match=f"line 2: .*{message}"):
        sky = parse(tmp_path, f"{SHORT}a, POINT, {position}, 1")
    assert (math.degrees(sky.ra), math.degrees(sky.dec)) == pytest.approx(degrees)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Dear reader,\n", "line 1: not a sky model"),
        ("# nothing\n", "without a usable source"),
        (
            "FORMAT = Name, Ra, Dec, I, SpectralIndx",
            "line 1: unknown column 'SpectralIndx'; did you mean 'SpectralIndex'",
        ),
        ("FORMAT = Name, Ra, Dec, I, i", "named twice"),
        (SHORT + "a, POINT, 1:00:00, 10.00.00", "line 2: I is missing"),
        (SHORT + "a, POINT, 1:00:00, 10.00.00, 1_0", "I: '1_0' is not a number"),
        (SHORT + "a, POINT, 1:00:00, 91.00.00, 1", "beyond 90"),
        (SHORT + "a, POINT, 25:00:00, 9.00.00, 1", "beyond 24"),
        (SHORT + "a, POINT, 1:61:00, 10.00.00, 1", "more than 60"),
        (SHORT + "a, POINT, 1:00:00, 10.00.00, 1, [-0.7", r"unmatched \["),
        (SHORT + "a, POINT, 1:00:00, 10.00.00, 1, [-0.7]", "ReferenceFrequency"),
        (SHORT + "a, POINT, 1:00:00, 10.00.00, 1, [], 0, 7", "8 fields"),
        (SHORT + "a, GAUSSIAN, 1:00:00, 10.00.00, 1, [], 30", "MinorAxis is missing"),
        (SHORT + "a, SHAPELET, 1:00:00, 10.00.00, 1", "not supported"),
        (SHORT + ", POINT, 1:00:00, 10.00.00, 1", "needs a Name"),
        (SHORT + "a, POINT, 1:00:00, 10.00.00, 1, [" + "0," * 33 + "]", "limit is 32"),
        (SHORT + "a" * 30_000, "longer than the limit"),
        ("# torchkf sky model, format version 2\n" + TEXT, "version 2"),
    ],
)
def test_errors_name_the_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"a\.sky, .*{message}"):
        parse(tmp_path, text)


def test_written_and_stored_version_1_files_open(tmp_path):
    sky = parse(tmp_path, TEXT)
    write_sky_model(tmp_path / "b.sky", sky)
    assert_same(read_sky_model(tmp_path / "b.sky"), sky)
    assert_same(read_sky_model(Path(__file__).parent / "fixtures" / "version1.skymodel"), sky)


@given(st.floats(0, 6.28), st.floats(-math.pi / 2, math.pi / 2), st.text("ab #,[é'", min_size=1).map("<{}>".format))
def test_any_position_and_name_survive_writing(tmp_path_factory, ra, dec, name):
    path = tmp_path_factory.getbasetemp() / "any.sky"
    sky = SkyModel.points([ra], [dec], [1.0], names=[name])
    write_sky_model(path, sky, overwrite=True)
    assert_same(read_sky_model(path), sky)


_JUNK = st.lists(st.sampled_from([*",;\t\n #'\"[]=:.-+e09", "nan", "1e999", "1e-320", "format", "²", "\0"]), max_size=4)


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(TEXT)), st.integers(0, 8), _JUNK), min_size=1, max_size=3))
def test_damage_gives_a_finite_model_or_one_line(tmp_path_factory, edits):
    text = TEXT
    for place, cut, junk in edits:
        text = text[:place] + "".join(junk) + text[place + cut :]
    try:
        with warnings.catch_warnings(action="ignore"):
            sky = parse(tmp_path_factory.getbasetemp(), text)
    except InputError as error:
        message = str(error)
    else:
        assert all(value.isfinite().all() for value in vars(sky).values() if isinstance(value, torch.Tensor))
        return
    assert "a.sky, line " in message
    assert "\n" not in message


@pytest.mark.filterwarnings("ignore:.*dropped 2 sources")
@pytest.mark.parametrize(
    ("name", "sources", "patches"),
    [
        ("dp3_foursources.skymodel", 4, 4),
        ("dp3_tNDPPP-generic-skymodel.txt", 13, 13),
        ("lsmtool_expected.tgss.sky", 2, 1),
        ("lsmtool_nans.sky", 52, 7),
        ("lsmtool_no_patches.sky", 1210, 0),
        ("lsmtool_patches.sky", 1810, 159),
        ("lsmtool_sector_1-sources-pb.txt", 7751, 0),
        ("lsmtool_single_spectralindx.sky", 6, 0),
        ("prefactor_3C196-SH-offringa.skymodel", 2813, 1),
        ("prefactor_3C295-sweijen.skymodel", 2169, 1),
        ("prefactor_3C380_8h_SH.skymodel", 34, 1),
        ("prefactor_3c48-SH.skymodel", 1, 1),
        ("prefactor_A-Team_lowres.skymodel", 64, 4),
        ("rapthor_integration_apparent_sky.txt", 22, 19),
        ("rapthor_integration_true_sky.txt", 22, 19),
    ],
)
def test_counts_match_lsmtool(test_data, name, sources, patches):
    sky = read_sky_model(test_data / "radio" / "skymodels" / name)
    # A source outside every patch is a patch of its own.
    assert (len(sky), len(sky.patch_names)) == (sources, patches or sources)


PLAIN = "FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, V\n, , p, 1:00:00, -0.10.00\na, POINT, p, 1:30:00, -0.30.36, 2"


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("V", "V, RefType") + ", , , , j2000",
        "FORMAT = Name Patch rah ram ras decd decm decs I\n'' p 1 0 0 -0 10 0\na p 1 30 0 -0 30 36 2",
        "FORMAT = Name, Patch, rad, decd, decm, I\n, p, 15, 0, -10\na, p, 22.5, -0, 30.6, 2",
        PLAIN.replace("POINT", ""),
        PLAIN.replace(", , p", ", POINT, p"),
        PLAIN.replace("Ra, Dec", "Ra Dec").replace(":00, -", ":00  -"),
        "sep=;\n" + PLAIN.replace("FORMAT = ", "").replace(", ", ";"),
        PLAIN + " # the brightest, by far",
        PLAIN.replace("V", "V, LogarithmicSI") + ", , , , y",
    ],
)
def test_what_dp3_reads(tmp_path, text):
    assert_same(parse(tmp_path, text), parse(tmp_path, PLAIN))


def test_a_file_with_no_format_line_has_dp3s_default(tmp_path):
    sky = parse(tmp_path, "a, GAUSSIAN, 1:30:00, -0.30.36, 2, 0.1, 0, 0, 3600, 1800, 30")
    assert (sky.stokes[0].tolist(), sky.shape[0].rad2deg().tolist()) == ([2, 0.1, 0, 0], pytest.approx([1, 0.5, 30]))


def test_what_is_skipped_is_named(tmp_path):
    with pytest.warns(UserWarning, match="unknown columns Isl_id, E_RA"):
        sky = parse(tmp_path, PLAIN.replace("I, Q", "I, Isl_id, E_RA, Q") + ", 7, 1e-3, 0.5")
    assert sky.stokes.tolist() == [[2, 0.5, 0, 0]]
    with pytest.warns(UserWarning, match="no Type is a POINT"):
        assert not parse(tmp_path, SHORT + "a, , 1:00:00, 10.00.00, 1, [], 30").gaussian.any()


def test_a_spreadsheet_may_have_decimal_commas_and_remarks(tmp_path):
    with pytest.warns(UserWarning, match="unknown columns Notes"):
        sky = parse(tmp_path, "Name;Type;Ra;Dec;I;Notes\n1,2;POINT;1,5deg;2deg;12,5;faint, or not")
    assert (sky.names, float(sky.stokes[0, 0]), math.degrees(sky.ra)) == (("1,2",), 12.5, pytest.approx(1.5))


def test_names_keep_their_marks(tmp_path):
    assert parse(tmp_path, PLAIN.replace("\na,", "\nknot #2;b,")).names == ("knot #2;b",)


def test_q_and_u_hold_at_the_reference_frequency(tmp_path):
    text = PLAIN.replace("V", "V, ReferenceFrequency, RotationMeasure") + ", 0.3, -0.4, 0, 1.4e8, 2.5"
    flux = parse(tmp_path, text).flux(torch.tensor([1.4e8, 1.5e8]).double())[0]
    assert flux[0].tolist() == pytest.approx([2, 0.3, -0.4, 0])
    assert abs(flux[1, 1] - 0.3) > 0.1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((PLAIN + f", {cell}, 0.2", "line 3: field 7 holds a spreadsheet's") for cell in ("#N/A", "#REF!", "####")),
        (PLAIN + "\n#REF!, POINT, p, 1:30:00, -0.30.36, 2", "line 4: field 1 holds"),
        (PLAIN.replace("V", "V, RefType") + ", , , , B1950", "line 3: RefType 'B1950'"),
        (PLAIN.replace("Q", "Remark") + ", faint", "line 3: unknown column 'Remark' holds 'faint'"),
        ("Name\tRa\tDec\tI\na\t1deg\t2deg\t1,234", "line 2: I: '1,234' is not a number"),
        (PLAIN.replace("Q", "rah"), "gives Ra twice"),
    ],
)
def test_no_row_is_cut_short(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        parse(tmp_path, text)
