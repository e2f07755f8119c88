import os
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from casacore import tables

from tests.radio.io import sets
from tests.radio.io.sets import assert_same, change, edit, read, stacked
from tests.radio.reference_data import unpack
from torchkf._support.errors import InputError
from torchkf.radio.io import MeasurementSet
from torchkf.visibilities import reader as ms_reader
from torchkf.visibilities.data import Field
from torchkf.visibilities.rows import index as ms_index


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """Two steps a chunk and seven rows a block, so that every test crosses their edges."""
    monkeypatch.setattr(ms_reader, "_MAX_CHUNK_BYTES", 2 * 6 * 6 * 4 * 12)
    monkeypatch.setattr(ms_index, "_BLOCK_ROWS", 7)


def test_reads_what_was_written(ms, sample):
    observation, steps = read(ms)
    assert_same(steps, sample[1])
    assert [step.time for step in steps] == sample[0].times.tolist()
    for name, expected in vars(replace(sample[0], fields=(Field(0, "field0", (1.0, -0.5)),))).items():
        assert np.array_equal(getattr(observation, name), expected), name


def test_starts_and_stops_at_any_step(ms, sample):
    with MeasurementSet(ms) as source:
        steps = list(source.steps(1, 4))
    assert [step.step for step in steps] == [1, 2, 3]
    assert_same(steps, sample[1][1:4])


def test_unsorted_and_missing_rows_equal_flagged_rows(ms):
    missing = [0, 1, 2, 9, 29]
    shuffled = sets.with_rows(ms, np.random.default_rng(0).permutation(np.delete(np.arange(30), missing)))
    change(ms, "FLAG", missing[:3], True)
    change(ms, "FLAG_ROW", missing[3:], True)
    change(ms, "UVW", missing, 0)
    steps = read(shuffled)[1]
    assert_same(steps, read(ms)[1])
    assert (stacked(steps, "weight").flatten(0, 1)[missing] == 0).all()


def test_exchanged_antennas_give_the_conjugate(ms, sample):
    sets.turn_round(ms, [0, 7, 8, 29])
    assert_same(read(ms)[1], sample[1])
    observation, steps = read(ms, parallel_hands=True)
    assert observation.correlations == ("XX", "YY")
    assert torch.equal(stacked(steps, "data"), stacked(sample[1], "data")[..., ::3])


def test_autocorrelations_are_ignored(ms, sample):
    doubled = sets.with_rows(ms, np.repeat(np.arange(30), 2))
    change(doubled, "ANTENNA1", slice(0, None, 2), 3)
    change(doubled, "ANTENNA2", slice(0, None, 2), 3)
    change(doubled, "DATA", slice(0, None, 2), 1e6)
    assert_same(read(doubled)[1], sample[1])


def test_repeated_rows_make_a_weighted_mean(ms, sample):
    doubled = sets.with_rows(ms, [*range(30), 0])
    change(doubled, "DATA", 30, 0)
    change(doubled, "WEIGHT_SPECTRUM", 30, 3 * sample[1][0].weight[0].numpy())
    first = read(doubled)[1][0]
    torch.testing.assert_close(first.data[0], sample[1][0].data[0] / 4)
    torch.testing.assert_close(first.weight[0], sample[1][0].weight[0] * 4)


def test_values_that_are_not_numbers_count_as_flagged(ms, sample):
    change(ms, "DATA", (0, 0, 0), complex(0, np.nan))
    change(ms, "DATA", (7, 1, 2), np.inf)
    change(ms, "WEIGHT_SPECTRUM", (8, 0, slice(3)), [np.nan, np.inf, -1])
    change(ms, "UVW", (29, 1), np.nan)
    change(ms, "DATA", 20, np.nan)
    change(ms, "FLAG", 20, True)
    with pytest.warns(UserWarning, match="29 unflagged visibilities"):
        steps = read(ms)[1]
    data, weight = stacked(steps, "data"), stacked(steps, "weight")
    assert (weight == 0).sum() == 29 + 24
    assert torch.equal(data, stacked(sample[1], "data") * (weight > 0))
    assert stacked(steps, "uvw").isfinite().all()


@pytest.mark.parametrize("spectrum", ["absent", "empty", "partly"])
def test_weight_stands_in_for_a_missing_spectrum(ms, spectrum):
    weights = np.arange(1, 121, dtype=np.float32).reshape(30, 4)
    expected = np.repeat(weights[:, None], 6, 1)
    with edit(ms) as table:
        table.putcol("WEIGHT", weights)
        table.removecols("WEIGHT_SPECTRUM")
        if spectrum != "absent":
            table.addcols(tables.makearrcoldesc("WEIGHT_SPECTRUM", 0.0, ndim=2, valuetype="float"))
        if spectrum == "partly":
            expected[0] = 0.5
            table.putcell("WEIGHT_SPECTRUM", 0, expected[0])
    np.testing.assert_array_equal(stacked(read(ms)[1], "weight").flatten(0, 1), expected)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("FLAG", True, "all data are flagged"),
        ("WEIGHT_SPECTRUM", 0, "all weights are zero"),
        ("DATA", np.nan, "NaN or infinite"),
        ("ANTENNA2", 9, "not among the 4"),
        ("TIME", np.nan, "no finite TIME"),
        ("DATA_DESC_ID", 3, "DATA_DESC_ID 3"),
    ],
)
def test_unusable_data_are_named(ms, column, value, message):
    change(ms, column, slice(None), value)
    with pytest.raises(InputError, match=message):
        read(ms)


def test_close_time_stamps_are_one_step(ms, sample):
    change(ms, "TIME", slice(9, 12), sample[1][1].time + 0.04)
    observation, steps = read(ms)
    assert_same(steps, sample[1])
    assert float(observation.times[1] - sample[0].times[1]) == pytest.approx(0.02, abs=1e-5)


def test_files_join_in_frequency_and_time(tmp_path, sample):
    observation, steps = sample
    paths = [
        sets.write(tmp_path / "high.ms", observation, steps, [5, 4, 3]),
        sets.write(tmp_path / "late.ms", observation, steps[3:], [0, 1, 2]),
        sets.write(tmp_path / "early.ms", observation, steps[:3], [0, 1, 2]),
    ]
    found, joined = read(paths)
    assert torch.equal(found.frequencies, observation.frequencies)
    assert_same(joined, steps)


def test_files_join_by_station_name(tmp_path, sample):
    observation, steps = sample
    backwards = replace(
        observation,
        stations=observation.stations[::-1],
        antenna1=3 - observation.antenna1,
        antenna2=3 - observation.antenna2,
    )
    paths = [
        sets.write(tmp_path / "a.ms", *sample, [0, 1]),
        sets.write(tmp_path / "b.ms", backwards, steps, [2, 3, 4, 5]),
    ]
    assert_same(read(paths)[1], steps)


def test_spectral_windows_join_in_any_order(tmp_path, sample):
    path = sets.with_windows(tmp_path / "windows.ms", *sample, [[5, 4], [0, 2, 3], [1]])
    assert_same(read(path)[1], sample[1])


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_parts_share_the_channels(tmp_path, sample, ranks):
    observation, steps = sample
    paths = [sets.write(tmp_path / f"{n}.ms", observation, steps, [2 * n, 2 * n + 1]) for n in (2, 0, 1)]
    parts = [read(paths, part=(rank, ranks)) for rank in range(ranks)]
    assert torch.equal(torch.cat([part.frequencies for part, _ in parts]), observation.frequencies)
    assert torch.equal(torch.cat([stacked(found, "data") for _, found in parts], 2), stacked(steps, "data"))
    with pytest.raises(InputError, match="7 processes cannot share 6 channels"):
        MeasurementSet(paths, part=(0, 7))


def test_files_that_do_not_belong_together_are_refused(tmp_path, ms, sample):
    observation, steps = sample
    with pytest.raises(InputError, match="given twice"):
        read([ms, ms / ".." / ms.name])
    with pytest.raises(InputError, match="phase centre"):
        read([ms, sets.write(tmp_path / "b.ms", replace(observation, phase_centre=(1.0, 0.5)), steps)])
    with pytest.raises(InputError, match="kinds of feed"):
        read([ms, sets.write(tmp_path / "c.ms", replace(observation, correlations=("RR", "RL", "LR", "LL")), steps)])


def test_a_field_is_chosen_by_name_or_number(ms, sample):
    name = "x' OR 1=1; DELETE FROM $1"
    sets.add_field(ms, slice(12, 24), name)
    with pytest.raises(InputError, match=r"several fields.*0 \('field0'\), 1 \(.*DELETE"):
        read(ms)
    with pytest.raises(InputError, match="no data of field 'other'"):
        read(ms, field="other")
    for field in (name, 1, "1"):
        observation, steps = read(ms, field=field)
        assert observation.phase_centre == (2.0, 0.25)
        assert_same(steps, sample[1][2:4])


@pytest.mark.parametrize("stored", [("XX",), ("I",), ("LL", "RR"), ("XX", "YY", "XY", "YX"), ("RR", "RL", "LR", "LL")])
def test_correlations_come_in_matrix_order(tmp_path, stored):
    observation, steps = sets.random_observation(correlations=stored)
    found, reread = read(sets.write(tmp_path / "a.ms", observation, steps))
    assert list(found.hands) == sorted(observation.hands)
    assert found.circular == (stored[0][0] in "RL")
    order = [stored.index(name) for name in found.correlations]
    assert torch.equal(stacked(reread, "data"), stacked(steps, "data")[..., order])


def test_empty_and_repeated_names_become_unique(ms):
    change(ms, "NAME", slice(None), ["", "A", "A", "ANT0"], "ANTENNA")
    assert read(ms)[0].stations == ("ANT0_", "A_1", "A_2", "ANT0")


def test_a_missing_column_lists_the_others(ms):
    with pytest.raises(InputError, match="'MODEL_DATA'; it has DATA"):
        read(ms, model_column="MODEL_DATA")


def test_reading_changes_nothing_and_needs_no_write_permission(ms, sample):
    (ms / "table.lock").unlink()
    before = sets.digests(ms)
    for path in [*ms.rglob("*"), ms]:
        path.chmod(0o555)
    assert_same(read(ms)[1], sample[1])
    assert sets.digests(ms) == before
    for path in [*ms.rglob("*"), ms]:
        path.chmod(0o755)


def test_what_is_no_measurement_set_is_refused(tmp_path, ms):
    (tmp_path / "a.tar.gz").write_text("")
    cases = {"none.ms": "no such", "a.tar.gz": "unpack", ".": "not a Measurement Set", "a.ms/ANTENNA": "no TIME column"}
    for name, message in cases.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)
    with pytest.raises(InputError, match="a meaning of their own"):
        read(shutil.copytree(ms, tmp_path / "$PATH.ms"))


@pytest.mark.parametrize("share", [0, 0.5])
def test_truncated_files_give_one_line_or_the_right_data(ms, sample, share):
    refused = 0
    for number, file in enumerate([*ms.glob("table.*"), *ms.glob("ANTENNA/*"), *ms.glob("SPECTRAL_WINDOW/*")]):
        copy = shutil.copytree(ms, ms.with_name(f"{number}.ms"))
        os.truncate(copy / file.relative_to(ms), int(share * file.stat().st_size))
        try:
            assert_same(read(copy)[1], sample[1])
        except InputError as error:
            refused += str(copy) in str(error) and "\n" not in str(error)
    assert refused >= 15


def test_dysco_compression(tmp_path):
    observation, steps = sets.random_observation(stations=8)
    path = sets.write(tmp_path / "a.ms", observation, steps)
    spec = {"dataBitCount": 12, "weightBitCount": 12, "distribution": "TruncatedGaussian", "normalization": "AF"}
    spec |= {"distributionTruncation": 2.5, "studentTNu": 0.0}
    with edit(path) as table:
        column = tables.makearrcoldesc("PACKED", 0j, shape=[6, 4], options=5, valuetype="complex")
        table.addcols(column, {"TYPE": "DyscoStMan", "NAME": "dysco", "SPEC": spec})
        table.putcol("PACKED", table.getcol("DATA"))
    error = stacked(read(path, column="PACKED")[1], "data") - stacked(steps, "data")
    assert 0 < error.abs().max() < 0.01


def test_stored_version_1_opens(tmp_path):
    with tarfile.open(Path(__file__).parent / "fixtures" / "version1.ms.tar.gz") as packed:
        packed.extractall(tmp_path, filter="data")
    observation, steps = read(tmp_path / "version1.ms")
    assert observation.stations == ("S0", "S1", "S2")
    assert stacked(steps, "data").flatten().tolist() == [complex(value, -value) for value in range(48)]


@pytest.mark.parametrize(
    ("folder", "steps", "shape", "flagged"),
    [
        ("lofar_hba_3c48", 6, (28, 8, 4), 0.310),
        ("lofar_hba_raw_demix", 18, (21, 64, 4), 0.066),
        ("lofar_62station_geometry", 5, (1891, 1, 4), 0.075),
        ("wsrt_3c343", 18, (6, 16, 4), 0),
        ("dp3_clocktec_oracle", 60, (91, 24, 4), 0),
    ],
)
def test_reference_sets(test_data, tmp_path, monkeypatch, folder, steps, shape, flagged):
    monkeypatch.undo()
    path = unpack(test_data / "radio" / folder, tmp_path)
    observation, found = read(path)
    assert (len(found), observation.shape) == (steps, shape)
    assert float((stacked(found, "weight") == 0).double().mean()) == pytest.approx(flagged, abs=6e-4)
    with edit(path) as table:
        stored = np.where(table.getcol("FLAG") | table.getcol("FLAG_ROW")[:, None, None], 0, table.getcol("DATA"))
        stored = stored[np.lexsort([table.getcol(name) for name in ("ANTENNA2", "ANTENNA1", "TIME")])]
    descending = folder == "wsrt_3c343"
    np.testing.assert_array_equal(stacked(found, "data").flatten(0, 1), stored[:, ::-1] if descending else stored)
