import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from casacore import tables

from tests.radio.io import sets
from tests.radio.io.sets import assert_same, change, digests, read, stacked
from tests.radio.reference_data import unpack
from torchkf._support.errors import InputError
from torchkf.cli.main import main
from torchkf.radio import Solutions, SolutionTable
from torchkf.radio.applying import apply
from torchkf.radio.io import read_h5parm, write_h5parm
from torchkf.visibilities.solutions.tables import numbered, over_windows, polar_tables

STATIONS = ("S0", "S1", "S2", "S3")


def table(kind, values, **axes):
    """Stations run along the last axis."""
    axes = {
        name: at if isinstance(at, tuple) else torch.as_tensor(at, dtype=torch.float64) for name, at in axes.items()
    }
    return SolutionTable(kind, axes | {"ant": STATIONS}, torch.as_tensor(values, dtype=torch.float64))


def solutions(*listed, **more):
    return Solutions(numbered(listed), **more)


def column(path, name):
    with tables.table(str(path), ack=False) as opened:
        return opened.getcol(name)


def gain_of_last(ms, sample, *listed):
    """(step, channel) what was taken out of S3, where S0 has none; NaN where it is flagged."""
    found = stacked(read(ms, apply=solutions(*listed))[1], "data")[:, 2, :, 0]
    return (stacked(sample[1], "data")[:, 2, :, 0] / found).conj().where(found != 0, torch.nan).resolve_conj()


def last(values, others=0.0):
    return torch.nn.functional.pad(torch.tensor(values, dtype=torch.float64)[..., None], (3, 0), value=others)


HALF_DEAD = solutions(table("amplitude", [2, 2, 2, torch.nan]))
DOUBLE = solutions(table("amplitude", [2, 2, 2, 2]))


@pytest.mark.parametrize("correlations", [sets.LINEAR, ("RR", "LL", "RL", "LR")])
def test_a_chain_of_matrices_is_undone_in_every_row(tmp_path, correlations):
    observation, steps = sets.random_observation(correlations=correlations)
    path = sets.write(tmp_path / "a.ms", observation, steps)
    change(path, "ANTENNA1", [1, 8], 3)  # A row that is turned round, and an autocorrelation.
    random = torch.Generator().manual_seed(0)
    leakage = torch.eye(2) + 0.2 * torch.randn(6, 4, 2, 2, dtype=torch.complex128, generator=random)
    delay, measure = 1e-8 * torch.randn(2, 4, generator=random).double(), torch.randn(4, generator=random).double()
    axes = {"freq": observation.frequencies, "ant": STATIONS, "pol": sets.LINEAR}
    listed = (
        table("clock", delay, pol=("XX", "YY")),
        *polar_tables(axes, leakage.flatten(-2)),
        table("rotationmeasure", measure),
    )
    write_h5parm(tmp_path / "s.h5", solutions(*listed))
    weight = 1 / column(path, "WEIGHT_SPECTRUM")
    apply(path, tmp_path / "s.h5", quiet=True)

    nu = observation.frequencies[:, None]
    generator = torch.tensor([[1j, 0], [0, -1j]] if observation.circular else [[0, -1 + 0j], [1, 0]]).cdouble()
    rotation = torch.linalg.matrix_exp((measure * (299792458 / nu) ** 2)[..., None, None] * generator)
    undo = (torch.diag_embed((2j * torch.pi * nu[..., None] * delay.T).exp()) @ leakage @ rotation).inverse().numpy()
    order = np.argsort([2 * row + col for row, col in observation.hands])
    data, corrected, variance, weight = (
        array[..., order].reshape(30, 6, 2, 2)
        for array in (column(path, "DATA"), column(path, "CORRECTED_DATA"), weight, column(path, "WEIGHT_SPECTRUM"))
    )
    left, right = (undo[:, column(path, f"ANTENNA{end}")].swapaxes(0, 1) for end in "12")
    np.testing.assert_allclose(corrected, left @ data @ right.conj().mT, atol=2e-5)
    np.testing.assert_allclose(1 / weight, abs(left) ** 2 @ variance @ abs(right.mT) ** 2, rtol=1e-5)


def test_time_is_interpolated_the_short_way_and_held_at_the_ends(ms, sample):
    times = 5e9 + np.array([5, 35])
    listed = table("amplitude", last([1, 4], 1), time=times), table("phase", last([3, 3.6 - 2 * np.pi]), time=times)
    expected = torch.polar(torch.tensor([1, 1.5, 2.5, 3.5, 4]), torch.tensor([3, 3.1, 3.3, 3.5, 3.6]))
    torch.testing.assert_close(gain_of_last(ms, sample, *listed)[:, 0], expected)


def test_a_phase_that_cancels_a_change_of_clock_is_not_wrapped_apart_from_it(ms, sample):
    times, turns = 5e9 + np.array([0, 40]), 122.5e6 * 20e-9
    phase = table("phase", last([0, 0.4 - 2 * np.pi * (turns % 1)]), time=times)
    found = gain_of_last(ms, sample, table("clock", last([0, 20e-9]), time=times), phase).angle()
    torch.testing.assert_close(found.mean(1), torch.linspace(0, 0.4, 5), atol=1e-5, rtol=0)


def test_a_missing_solution_flags_its_own_time_and_is_bridged_between_scans(ms, sample):
    times = 5e9 + np.array([-2, -1, 0, 39, 40, 41])
    found = gain_of_last(ms, sample, table("amplitude", last([1, 1, torch.nan, 5, 5, 5], 1), time=times))[:, 0].real
    torch.testing.assert_close(found, torch.tensor([torch.nan, 2.1, 3.1, 4.1, 5]), equal_nan=True)


def test_a_gain_that_flickers_crosses_a_gap_from_the_means_of_the_scans(ms, sample):
    times = 5e9 + np.array([-8, -7, -6, -5, 45, 46, 47, 48])
    found = gain_of_last(ms, sample, table("amplitude", last([1, 2, 2, 3, 1, 2, 2, 3], 1), time=times))[:, 0].real
    torch.testing.assert_close(found, torch.full((5,), 2.0))


@pytest.mark.filterwarnings("ignore:.*set to 0 and flagged")
def test_a_dead_feed_leaves_the_other_hand_under_slight_leakage(tmp_path):
    observation, steps = sets.random_observation(correlations=sets.LINEAR)
    jones = torch.tensor([[8, 0], [0, 2 + 0j]]) @ torch.tensor([[1, 0.05j], [0.04, 1]])
    seen = (jones @ jones.mH).flatten()
    steps = [replace(step, data=seen.expand_as(step.data), weight=torch.ones_like(step.weight)) for step in steps]
    path, gains = sets.write(tmp_path / "a.ms", observation, steps), torch.tensor([[8.0] * 4, [2, 2, 2, torch.nan]])
    leakage = torch.tensor([1, 0.05j, 0.04, 1], dtype=torch.complex128).expand(4, 4)
    listed = (
        table("amplitude", gains.double(), pol=("XX", "YY")),
        *polar_tables({"ant": STATIONS, "pol": sets.LINEAR}, leakage),
    )
    apply(path, solutions(*listed), quiet=True)
    flags, dead = column(path, "FLAG"), column(path, "ANTENNA2") == 3
    assert not flags[~dead].any()
    assert (flags[dead] == [False, True, True, True]).all()
    np.testing.assert_allclose(column(path, "CORRECTED_DATA")[..., 0], 1, atol=0.01)


def test_channels_beyond_a_bandpass_are_flagged(ms, sample):
    found = gain_of_last(ms, sample, table("amplitude", last([3, 2], 1), freq=[123e6, 122e6]))[0].real
    torch.testing.assert_close(found, torch.tensor([torch.nan, torch.nan, 2, 3, torch.nan, torch.nan]), equal_nan=True)


def test_each_window_gets_its_own_gain_in_all_its_channels(tmp_path, sample):
    path = sets.with_windows(tmp_path / "a.ms", *sample, [[0, 2, 3], [1, 4], [5]])
    solved = replace(sample[0], frequencies=sample[0].frequencies[[1, 2, 3, 4]], windows=torch.tensor([1, 0, 0, 1]))
    write_h5parm(
        tmp_path / "s.h5", solutions(over_windows(table("amplitude", last([2, 3], 1), window=("0", "1")), solved))
    )
    found = gain_of_last(path, sample, read_h5parm(tmp_path / "s.h5")["amplitude"])[0].real
    torch.testing.assert_close(found, torch.tensor([2, 3, 2, 2, 3, torch.nan]), equal_nan=True)


@pytest.mark.parametrize("output", [None, "new.ms"])
def test_nothing_unflagged_is_nan_zero_or_huge(ms, output):
    change(ms, "DATA", (0, 0, 0), np.nan)
    gains = table("amplitude", [[1e-3, 1e-3, 1e-3, 0], [1e-3, 1e-3, 1e-7, 1e-3]], pol=("XX", "YY"))
    with pytest.warns(UserWarning, match="set to 0 and flagged"):
        done = apply(ms, solutions(gains), output and ms.with_name(output), quiet=True)
    path, name = (ms.with_name(output), "DATA") if output else (ms, "CORRECTED_DATA")
    flag, values = column(path, "FLAG"), column(path, name)
    assert (done.flagged, done.corrected) == (flag.sum(), (~flag).sum())
    assert flag[6:12, 0].astype(int).tolist() == [
        [0, 0, 0, 0],
        [0, 1, 0, 1],
        [1, 0, 1, 0],
        [0, 1, 0, 1],
        [1, 0, 1, 0],
        [1, 0, 1, 1],
    ]
    np.testing.assert_allclose(values[~flag], 1e6 * column(ms, "DATA")[~flag], rtol=1e-5)
    assert not values[flag].any()


@pytest.mark.filterwarnings("ignore:.*set to 0 and flagged")
def test_data_read_as_before_and_a_better_run_lifts_our_flags(ms):
    change(ms, "FLAG", 2, True)
    before, flag = read(ms)[1], column(ms, "FLAG")
    apply(ms, HALF_DEAD, quiet=True)
    assert column(ms, "FLAG").mean() == 0.5
    assert_same(read(ms)[1], before)
    with pytest.raises(InputError, match="CORRECTED_DATA exists"):
        apply(ms, DOUBLE, quiet=True)
    apply(ms, DOUBLE, overwrite=True, quiet=True)
    np.testing.assert_array_equal(column(ms, "FLAG"), flag)
    assert_same(read(ms)[1], before)
    assert torch.equal(stacked(read(ms, column="CORRECTED_DATA")[1], "weight"), 16 * stacked(before, "weight"))


@pytest.mark.filterwarnings("ignore:.*set to 0 and flagged")
def test_once_the_user_has_flagged_no_flag_is_lifted(ms):
    apply(ms, HALF_DEAD, quiet=True)
    change(ms, "FLAG", slice(6), True)
    flag = column(ms, "FLAG")
    apply(ms, DOUBLE, overwrite=True, quiet=True)
    np.testing.assert_array_equal(column(ms, "FLAG"), flag)
    np.testing.assert_array_equal(stacked(read(ms)[1], "weight").flatten(0, 1) == 0, flag)


@pytest.mark.filterwarnings("ignore:.*set to 0 and flagged")
def test_fields_are_corrected_one_after_another(ms):
    sets.add_field(ms, slice(12, 24), "target")
    weight = column(ms, "WEIGHT_SPECTRUM")
    apply(ms, HALF_DEAD, field=0, quiet=True)
    apply(ms, solutions(table("amplitude", [4, 4, 4, 4])), field="target", overwrite=True, quiet=True)
    target = column(ms, "FIELD_ID") == 1
    gain = np.where(target, 16, 4)[:, None, None]
    good = (target | (column(ms, "ANTENNA2") < 3))[:, None, None]
    assert (column(ms, "FLAG") == ~good).all()
    np.testing.assert_array_equal(column(ms, "CORRECTED_DATA"), good * column(ms, "DATA") / gain)
    np.testing.assert_array_equal(column(ms, "WEIGHT_SPECTRUM"), good * weight * gain**2)


def test_a_copy_leaves_the_input_alone_and_flags_what_is_not_selected(tmp_path, sample):
    path = sets.with_windows(tmp_path / "a.ms", *sample, [[5, 4], [0, 1, 2, 3]])
    before = digests(path)
    apply(path, DOUBLE, tmp_path / "new.ms", window=1, baseline="!S0", quiet=True)
    assert digests(path) == before
    expected = stacked(sample[1], "data") / 4
    expected[:, :3] = expected[:, :, 4:] = 0
    assert torch.equal(stacked(read(tmp_path / "new.ms")[1], "data"), expected)


@pytest.mark.filterwarnings("ignore:.*set to 0 and flagged")
@pytest.mark.parametrize("storage", ["StandardStMan", "TiledColumnStMan", "DyscoStMan", "view"])
def test_any_storage_can_be_corrected(ms, storage):
    path, names = ms.with_name("stored.ms"), ["DATA", "WEIGHT_SPECTRUM"] + ["FLAG"] * (storage != "DyscoStMan")
    with sets.edit(ms) as plain:
        if storage == "view":
            plain.selectrows(range(30)).copy(str(path)).close()
        else:
            shutil.copytree(ms, path)
            spec = {"dataBitCount": 12, "weightBitCount": 12, "distribution": "Uniform", "normalization": "Row"}
            spec |= {"distributionTruncation": 2.5, "studentTNu": 0.0}
            described = {name: plain.getcoldesc(name) | {"option": 5} for name in names}
            with sets.edit(path) as stored:
                stored.removecols(names)
                stored.addcols(described, {"TYPE": storage, "NAME": "all", "SPEC": spec if len(names) == 2 else {}})
                for name in names:
                    stored.putcol(name, plain.getcol(name))
    expected = read(path, apply=HALF_DEAD)[1]
    apply(path, HALF_DEAD, ms.with_name("copy.ms"), quiet=True)
    assert_same(read(ms.with_name("copy.ms"))[1], expected)
    with sets.edit(ms.with_name("copy.ms")) as copy, sets.edit(ms) as plain:
        assert sorted(copy.colnames()) == sorted(plain.colnames())
    if storage in ("DyscoStMan", "view"):
        with pytest.raises(InputError, match=r"use -o NEW|only refers to other tables"):
            apply(path, HALF_DEAD, quiet=True)
    else:
        apply(path, HALF_DEAD, quiet=True)
        assert_same(read(path, column="CORRECTED_DATA")[1], expected)
        assert_same(read(path)[1], read(ms)[1])


def test_a_run_killed_between_two_sets_is_finished_by_the_same_call(tmp_path, sample):
    paths = [sets.write(tmp_path / f"{n}.ms", *sample, [n]) for n in range(2)]
    shutil.copytree(paths[1], tmp_path / "untouched.ms")
    write_h5parm(tmp_path / "s.h5", DOUBLE)
    apply(paths, tmp_path / "s.h5", quiet=True)
    shutil.rmtree(paths[1])
    (tmp_path / "untouched.ms").rename(paths[1])
    apply(paths, tmp_path / "s.h5", quiet=True)
    assert torch.equal(
        stacked(read(paths, column="CORRECTED_DATA")[1], "data"), stacked(sample[1], "data")[:, :, :2] / 4
    )


def test_a_column_is_not_corrected_twice_in_place(ms, tmp_path):
    write_h5parm(tmp_path / "s.h5", DOUBLE)
    apply(ms, DOUBLE, quiet=True)
    apply(ms, tmp_path / "s.h5", column="CORRECTED_DATA", overwrite=True, quiet=True)
    with pytest.raises(InputError, match="already been taken out"):
        apply(ms, tmp_path / "s.h5", column="CORRECTED_DATA", overwrite=True, quiet=True)
    np.testing.assert_array_equal(column(ms, "CORRECTED_DATA"), column(ms, "DATA") / 16)
    np.testing.assert_array_equal(column(ms, "WEIGHT_SPECTRUM"), column(ms, "DATA_WEIGHT_SPECTRUM") * 256)


def test_copies_of_several_files_go_into_a_folder(tmp_path, sample):
    apply([sets.write(tmp_path / f"{n}.ms", *sample, [n]) for n in range(2)], DOUBLE, tmp_path / "new", quiet=True)
    found = read([tmp_path / "new" / f"{n}.ms" for n in range(2)])[1]
    assert torch.equal(stacked(found, "data"), stacked(sample[1], "data")[:, :, :2] / 4)


def test_a_pipelines_bandpass_applies(test_data, tmp_path):
    path, file = unpack(test_data / "radio" / "lofar_hba_3c48", tmp_path), test_data / "radio" / "h5parm" / "3C48.h5"
    (observation, raw), bandpass = read(path), read_h5parm(file)["bandpass"]
    ends = [bandpass.axes["ant"].index(observation.stations[end]) for end in (0, 1)]
    gains = bandpass.values[ends][:, (bandpass.axes["freq"] - observation.frequencies[3]).abs().argmin()].prod(0)
    found = stacked(read(path, apply=file)[1], "data")[:, 0, 3, ::3]
    assert found.any()
    torch.testing.assert_close(found * gains.float(), stacked(raw, "data")[:, 0, 3, ::3])


def test_the_nearest_direction_is_taken_unless_one_is_named(ms):
    gains = table("amplitude", [[2] * 4, [4] * 4], dir=("[far]", "[near]"))
    both = solutions(gains, directions={"[far]": (1.2, -0.5), "[near]": (1.0, -0.49)})
    with pytest.warns(UserWarning, match=r"toward \[near\]"):
        apply(ms, both, quiet=True)
    apply(ms, both, corrected_column="FAR", direction="far", quiet=True)
    np.testing.assert_array_equal(column(ms, "FAR"), 4 * column(ms, "CORRECTED_DATA"))


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (SolutionTable("phase", {"ant": ("A", "B")}, torch.zeros(2)), {}, "are not the data's"),
        (table("phase", torch.zeros(2, 4), freq=[1e9, 1.001e9]), {}, "not solved at the frequencies"),
        (table("phase", [torch.nan] * 4), {}, "none of the selected data has a usable solution"),
        (table("phase", torch.zeros(4, 4), pol=sets.LINEAR), {}, "needs its partner"),
        (SolutionTable("flux", {"dir": ("a",)}, torch.ones(1)), {}, "none of flux000 is a table to apply"),
        (DOUBLE["amplitude"], {"output": "a.ms"}, "is inside an input"),
        (DOUBLE["amplitude"], {"output": "a.uvfits"}, "has the format of its data"),
        (DOUBLE["amplitude"], {"corrected_column": "DATA"}, "own columns"),
    ],
)
def test_what_does_not_fit_is_refused_and_nothing_changes(ms, monkeypatch, given, options, message):
    monkeypatch.chdir(ms.parent)
    before = digests(ms)
    with pytest.raises(InputError, match=message):
        apply(ms, solutions(given), overwrite=True, quiet=True, **options)
    assert digests(ms) == before


def test_the_command_takes_several_files_and_named_tables(ms, monkeypatch, capsys):
    monkeypatch.chdir(ms.parent)
    write_h5parm("a.h5", solutions(DOUBLE["amplitude"], table("phase", [0, 1, 2, 3])))
    write_h5parm("b.h5", DOUBLE)
    assert main(["apply", "a.ms", "a.h5:amplitude", "b.h5", "--corrected-column", "OUT", "--no-weights"]) == 0
    assert "OUT: 720 visibilities corrected, 0 flagged" in capsys.readouterr().err
    np.testing.assert_array_equal(column(ms, "OUT"), column(ms, "DATA") / 16)
    assert column(ms, "WEIGHT_SPECTRUM").max() < 2
    assert main(["apply", "a.ms", "a.h5:clock000"]) == 2
    assert "has no table 'clock000'" in capsys.readouterr().err
