"""The IVS's formats, and series of sessions."""

import json
from dataclasses import replace

import numpy as np
import pytest

from experiments.vlbi.sinex import read_with_midgard
from torchkf._support.errors import InputError
from torchkf._support.folders import write_folder
from torchkf.vlbi import RealTimeFilter, simulate_session, solve_series, solve_session
from torchkf.vlbi.io.provenance import Provenance
from torchkf.vlbi.io.results import solution_writers
from torchkf.vlbi.model.catalogues import Catalogues
from torchkf.vlbi.model.earth import horizon_axes


@pytest.fixture(scope="module")
def truth(table):
    return simulate_session(stations=5, scan_seconds=900, eop=table, station_errors={3: (150, 0, 0)}, seed=4)


@pytest.fixture(scope="module")
def solution(truth, table):
    return solve_session(truth.session, eop=table, position_sigma=3)


@pytest.fixture(scope="module")
def steady(table):
    return simulate_session(stations=5, scan_seconds=900, eop=table, seed=4)


@pytest.fixture(scope="module")
def halves(steady):
    """The second lacks the first station, and has its stations in another order."""
    session = steady.session
    rows, early = session.observations, session.observations.seconds < session.observations.seconds.mean()
    second = replace(session, stations=session.stations[::-1], observations=replace(rows, stations=4 - rows.stations))
    return replace(session.select(early), name="A"), replace(
        second.select(~early & (rows.stations > 0).all(1)), name="B"
    )


def written(folder, solutions, table):
    write_folder(folder, solution_writers(solutions, Provenance(Catalogues(), table))[1], overwrite=False)
    return folder


def block(text, name):
    lines = text[text.index(f"+SOLUTION/{name}") : text.index(f"-SOLUTION/{name}")].splitlines()[1:]
    return [line for line in lines if line.startswith(" ")]


def values(text, name):
    return np.array([float(line[47:68]) for line in block(text, name)])


def matrix(text, name):
    lower = np.zeros((int(text[60:65]),) * 2)
    for line in block(text, name):
        for step, start in enumerate(range(13, len(line), 22)):
            lower[int(line[1:6]) - 1, int(line[7:12]) - 1 + step] = float(line[start : start + 21])
    return lower + np.tril(lower, -1).T


def entries(file):
    return [line.split() for line in file.read_text().split("+DATA\n")[1].splitlines() if line[0].isdigit()]


def line_through(series, mjd):
    rate, value = np.polyfit(series.mjd - mjd, series.offset, 1)
    return np.concatenate([value, rate[:3]])


@pytest.mark.parametrize("velocities", [False, True])
def test_the_normal_equations_give_the_smoothers_line_and_positions(truth, solution, table, velocities):
    if velocities:
        solution = solve_session(truth.session, eop=table, position_sigma=3, velocities=True)
    (offset, cov), eop = solution.normal_equations.solve(), solution.session_eop
    assert (np.abs(line_through(solution.eop, eop.mjd) - eop.offset) < 0.02 * eop.sigma).all()
    np.testing.assert_allclose(offset[8:], solution.positions.value[0].ravel(), atol=0.05, rtol=1e-3)
    np.testing.assert_allclose(cov.diagonal()[8:] ** 0.5, solution.positions.sigma[0].ravel(), rtol=1e-3)
    np.testing.assert_allclose(eop.sigma[3:5], solution.eop.sigma[0, 3:], rtol=1e-3)


def test_sinex(tmp_path, solution, table):
    text = (written(tmp_path, [solution], table) / "SIMULATED.snx").read_text()
    assert text.startswith("%=SNX 2.02 ")
    assert text.endswith("%ENDSNX\n")
    assert max(map(len, text.splitlines())) == 80
    N, b = matrix(text, "NORMAL_EQUATION_MATRIX"), values(text, "NORMAL_EQUATION_VECTOR")
    cov, change = matrix(text, "MATRIX_ESTIMATE"), values(text, "ESTIMATE") - values(text, "APRIORI")
    np.testing.assert_allclose(np.linalg.solve(N + np.linalg.inv(matrix(text, "MATRIX_APRIORI")), b), change, atol=1e-7)
    np.testing.assert_allclose(cov @ b, change, atol=1e-7)
    translations = np.vstack([np.zeros((8, 3)), np.tile(np.eye(3), (5, 1))])
    assert np.abs(N @ translations).max() < 1e-9 * np.abs(N).max()
    names = [line[7:13].strip() for line in block(text, "ESTIMATE")]
    assert names[:11] == ["XPO", "YPO", "UT", "NUT_X", "NUT_Y", "XPOR", "YPOR", "LOD", "STAX", "STAY", "STAZ"]
    assert values(text, "APRIORI")[5:8] == pytest.approx([0.5, 1.0, 1.2])
    assert horizon_axes(solution.session.stations[3].position) @ change[17:20] == pytest.approx([0.15, 0, 0], abs=0.04)
    assert block(text, "ESTIMATE")[0][27:39] == "20:098:21150"


def test_midgard_reads_the_sinex(tmp_path, solution, table):
    pytest.importorskip("midgard")
    data = read_with_midgard(written(tmp_path, [solution], table) / "SIMULATED.snx")
    N, prior = (data[f"SOLUTION/{name}"]["matrix"] for name in ("NORMAL_EQUATION_MATRIX", "MATRIX_APRIORI"))
    change = np.linalg.solve(N + np.linalg.inv(prior), data["SOLUTION/NORMAL_EQUATION_VECTOR"]["value"])
    estimate = data["SOLUTION/ESTIMATE"]["estimate"]
    np.testing.assert_allclose(data["SOLUTION/APRIORI"]["apriori"] + change, estimate, rtol=0, atol=1e-7)
    assert data["SITE/ID"]["approx_lat"] == pytest.approx([49, 22, 36.5, -26, 42.5], abs=1e-4)


def test_ivs_eop(tmp_path, truth, solution, small, table):
    (fields,) = entries(written(tmp_path / "day", [solution], table) / "SIMULATED.eoxy")
    assert len(fields) == 31
    mjd, *numbers = map(float, fields[:17])
    rate, value = np.polyfit(truth.eop.mjd - mjd, truth.eop.total, 1)
    assert (np.abs(numbers[:5] - value / [1e3, 1e3, 1e3, 1, 1]) < 3 * np.array(numbers[5:10])).all()
    assert (np.abs(np.float64(fields[19:22]) - rate[:3] / [1e3, 1e3, -1e3]) < 3 * np.float64(fields[24:27])).all()
    assert (numbers[15], fields[17:19], fields[29]) == (solution.used.sum(), ["SIMULATED", "23.75"], "Ba-Bo-Ga-Ha-Ho")

    folder = written(tmp_path / "hour", [solve_session(small, eop=table, position_sigma=3)], table)
    (fields,) = entries(folder / "SIMULATED.eopi")
    assert [index for index, field in enumerate(fields[:29], 1) if field != "NA"] == [1, 4, 9, 12, 17, 18, 19]


def test_the_length_of_day_passes_over_a_leap_second(table):
    days = np.arange(-3.0, 4)
    leaping = replace(table, mjd=57754 + days, values=np.outer(-1.5 * days + 1000 * (days >= 0) - 400, [0, 0, 1, 0, 0]))
    assert leaping.with_rates(57754.001)[[2, 7]] == pytest.approx([600 - 0.0015, -1.5])


def test_a_series_is_continuous_and_knows_more_than_its_sessions(tmp_path, steady, halves, table):
    first, second = solve_series(halves[::-1], eop=table, position_sigma=3)
    alone = [solve_session(half, eop=table, position_sigma=3) for half in halves]
    assert (np.abs(first.eop.offset[-1] - second.eop.offset[0])[:3] < [0.02, 0.02, 0.002]).all()
    for joined, single in zip((first, second), alone, strict=True):
        eop, rows = joined.session_eop, np.isin(steady.eop.mjd, joined.eop.mjd)
        assert (eop.sigma < single.session_eop.sigma).all()
        assert np.abs((joined.eop.total - steady.eop.total[rows]) / joined.eop.sigma).max() < 3.5
        np.testing.assert_allclose(eop.sigma[3:5], joined.eop.sigma[0, 3:], rtol=1e-5)
        np.testing.assert_allclose(eop.offset, line_through(joined.eop, eop.mjd), atol=1e-6)
        np.testing.assert_allclose(joined.normal_equations.matrix, single.normal_equations.matrix)
    folder = written(tmp_path, [first, second], table)
    assert [fields[17] for fields in entries(folder / "series.eoxy")] == ["A", "B"]
    assert len((folder / "eop.csv").read_text().splitlines()) == 1 + len(first.eop.mjd) + len(second.eop.mjd)
    assert [one["folder"] for one in json.loads((folder / "summary.json").read_text())["sessions"]] == ["A", "B"]
    assert {"A.snx", "B.snx", "A", "B"} < {path.name for path in folder.iterdir()}
    with pytest.raises(InputError, match="same delays"):
        solve_series([halves[1], steady.session], eop=table)


def test_both_ways_to_a_sessions_line_agree(halves, table, monkeypatch):
    """With nothing carried, the covariance from the smoother is that of the normal equations."""
    monkeypatch.setattr("torchkf.vlbi.estimation.stages.carry", lambda _, fresh, *__, **___: (fresh, None))
    for solution in solve_series(halves, eop=table, position_sigma=3):
        eop, (offset, cov) = solution.session_eop, solution.normal_equations.solve()
        assert (np.abs(offset[:8] - eop.offset) < 0.05 * eop.sigma).all()
        assert np.abs((cov[:8, :8] - eop.cov) / np.outer(eop.sigma, eop.sigma)).max() < 0.02


@pytest.mark.filterwarnings("ignore:.*rejected")
def test_the_causal_filter_carries_its_state_to_another_network(steady, halves, table):
    live = RealTimeFilter(eop=table, position_sigma=3)
    live.update(halves[0])
    live.next_session()
    carried, fresh = live.update(halves[1]), RealTimeFilter(eop=table, position_sigma=3).update(halves[1])
    assert (carried.sigma[0] < 0.1 * fresh.sigma[0]).all()
    assert np.abs((carried.total - steady.eop.total[np.isin(steady.eop.mjd, carried.mjd)]) / carried.sigma).max() < 4
    assert live.summary()["session"] == "A to B"
