"""Columns read straight from their files, against what was written and what casacore reads."""

import numpy as np
import pytest
import torch
from casacore import tables

from tests.radio.io import sets
from torchkf import InputError
from torchkf.radio.io import VisibilityReader
from torchkf.visibilities.measurement_set import file, plain
from torchkf.visibilities.measurement_set import tables as layer


@pytest.fixture
def served(monkeypatch):
    """The columns that were read without casacore. Tiles hold five rows, so that reads begin inside them."""
    names = []

    def read(table, column, *rest):
        names.extend([column] * (done := plain.read_plain(table, column, *rest)))
        return done

    monkeypatch.setattr(file, "_FEWEST_PLAIN", 1)
    monkeypatch.setattr(file, "read_plain", read)
    monkeypatch.setattr(layer, "_TILE_BYTES", 1000)
    return names


def assert_reads(path, steps, **options):
    with VisibilityReader(path, **options) as reader:
        reader.chunk_steps, hands = 2, slice(None, None, 3 if options else 1)
        for found, step in zip(reader, steps, strict=True):
            assert torch.equal(found.data, step.data[..., hands])
            assert torch.equal(found.weight, step.weight[..., hands])


@pytest.mark.parametrize("options", [{}, {"parallel_hands": True}])
def test_whole_cells_are_read_from_the_file(served, tmp_path, options):
    observation, steps = sets.random_observation()
    assert_reads(sets.write(tmp_path / "a.ms", observation, steps), steps, **options)
    assert served == ["WEIGHT_SPECTRUM", "DATA"] * 3


@pytest.mark.parametrize("kind", ["selection", "split cells", "big-endian", "shared tiles", "being written"])
def test_other_layouts_are_left_to_casacore(served, tmp_path, kind):
    observation, steps = sets.random_observation()
    path, other = sets.write(tmp_path / "a.ms", observation, steps), str(tmp_path / "b.ms")
    with sets.edit(path) as table:
        if kind == "being written":
            steps[0].data[0] = 1
            table.putcell("DATA", 0, np.ones((6, 4), np.complex64))
            assert_reads(path, steps)
            assert not served
            return
        if kind == "selection":
            table.selectrows(range(6, 30)).copy(other).close()
        else:
            columns = ["DATA", "WEIGHT_SPECTRUM"] if kind == "shared tiles" else ["DATA"]
            spec = {"DEFAULTTILESHAPE": np.array([4, 3 if kind == "split cells" else 6, 5], np.int32)}
            own = {"TYPE": "TiledColumnStMan", "NAME": "Own", "SPEC": spec, "COLUMNS": columns}
            layout = {key: x for key, x in table.getdminfo().items() if not set(x["COLUMNS"]) & set(columns)}
            layout = {f"*{number}": x for number, x in enumerate([*layout.values(), own], 1)}
            endian = "big" if kind == "big-endian" else "little"
            table.copy(other, deep=True, valuecopy=True, dminfo=layout, endian=endian).close()
    assert_reads(other, steps[kind == "selection" :])
    assert "DATA" not in served


def test_a_file_that_was_cut_short_is_reported(served, tmp_path):
    path = sets.write(tmp_path / "a.ms", *sets.random_observation())
    with tables.table(str(path), ack=False) as table:
        stored = plain.plain_file(table, "DATA", np.complex64, (6, 4))
    stored.write_bytes(stored.read_bytes()[:3000])
    with pytest.raises(InputError, match="truncated or corrupt"):
        sets.read(path)
