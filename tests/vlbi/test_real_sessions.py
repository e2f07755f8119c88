import numpy as np
import pytest

from experiments.vlbi.common import UNITS, agreement, wrappers
from experiments.vlbi.raw import causally_resolved
from experiments.vlbi.sinex import disagreements, read_with_midgard
from torchkf.vlbi import read_session, solve_session
from torchkf.vlbi.io.provenance import Provenance
from torchkf.vlbi.io.sinex import write_sinex

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(cal-cable|no meteorological|is left out|no delay of|real-time filter)"
)


@pytest.fixture
def solve(test_data, catalogues, c04):
    return lambda name: solve_session(
        read_session(test_data / f"vlbi/vgosdb-{name}.tar.gz"), apriori=catalogues, eop=c04
    )


def check_fit(solution):
    assert solution.wrms_ps < 40
    assert 0.7 < solution.mean_nis < 1.5
    assert (np.abs(solution.eop.offset.mean(axis=0)[:3]) < [0.35, 0.35, 0.02]).all()


def test_a_bad_source_and_eight_breaks_are_found_unaided(solve):
    solution = solve("2019/19JUL24XA")
    check_fit(solution)
    assert solution.bad_sources == ("3C48",)
    assert np.linalg.norm(solution.source_offsets["3C48"].value) == pytest.approx(58, abs=2)
    analyst = 58689 + np.array([0.036, 0.281, 0.333, 0.372, 0.502, 0.606, 0.660, 0.685])
    np.testing.assert_allclose([event.mjd for event in solution.clock_breaks], analyst, rtol=0, atol=0.02)


@pytest.mark.slow
def test_the_analysts_breaks_of_a_nine_station_day_are_found_unaided(solve):
    solution = solve("2020/20APR06XA")
    check_fit(solution)
    assert {event.station for event in solution.clock_breaks} == {"YARRA12M"}
    assert len(solution.clock_breaks) <= 4
    for mjd in (58946.0444, 58946.5139):
        assert min(abs(event.mjd - mjd) for event in solution.clock_breaks) < 0.01


@pytest.mark.parametrize(
    "name",
    ["2018/18MAR02XU", "2019/19JUL24XU", "2023/20230417-q23107"]
    + [f"2020/20APR0{name}" for name in ("2XU", "3XU", "6XK", "7VI")],
)
def test_intensives_give_ut1(solve, name):
    solution = solve(name)
    assert 0 < np.abs(solution.eop.offset[:, 2]).max() < 0.1


@pytest.mark.parametrize("name", ["20230315-r41094", "20230417-q23107", "20APR04XK"])
@pytest.mark.slow
def test_version_1_gives_the_analysts_ambiguities_and_the_same_answer(test_data, catalogues, c04, name):
    with wrappers(test_data / f"vlbi_raw/sx/{name}.tar.gz") as versions:
        sessions = read_session(versions[0]), read_session(versions[-1])
        kept = read_session(versions[-1], analyst_flags=True)
    first, last = (solve_session(session, apriori=catalogues, eop=c04) for session in sessions)
    assert (agreement(first.resolved, kept) >= 0.99).all()
    assert (agreement(causally_resolved(sessions[0], first.ut1_only, apriori=catalogues, eop=c04), kept) >= 0.99).all()
    difference = UNITS * (first.eop.offset.mean(axis=0) - last.eop.offset.mean(axis=0))[:3]
    assert (np.abs(difference) < [0.05, 0.05, 20 if first.ut1_only else 5]).all()
    assert first.bad_stations == last.bad_stations == ()
    assert max(map(abs, last.baseline_offsets_ps.values()), default=0) < 500


@pytest.mark.parametrize(
    "name", ["2023/20230417-q23107", "2020/20APR07VI", pytest.param("2019/19JUL24XA", marks=pytest.mark.slow)]
)
def test_midgard_reads_the_sinex_and_its_normal_equations_give_the_estimates(tmp_path, solve, catalogues, c04, name):
    pytest.importorskip("midgard")
    write_sinex(path := tmp_path / "session.snx", solution := solve(name), Provenance(catalogues, c04))
    found = disagreements(read_with_midgard(path), solution)
    assert max(found["estimates"], found["covariance"], found["shift"]) < 1e-4
    assert found["smoother"] < 0.05


def test_a_version_4_without_editing_is_resolved(test_data, catalogues, c04):
    with wrappers(test_data / "vlbi_raw/sx/20APR04XK.tar.gz") as versions:
        session = read_session(next(version for version in versions if "V004_iGSFC" in version.name))
    assert solve_session(session, apriori=catalogues, eop=c04).wrms_ps < 40


@pytest.mark.slow
def test_the_first_hours_of_vgos_with_a_failing_station_and_twins(test_data, catalogues, c04):
    session = read_session(test_data / "vlbi_raw/vgos/20DEC22VG.tar.gz")
    solution = solve_session(
        session.select((session.mjd > 59205.8) & (session.mjd < 59205.92)), apriori=catalogues, eop=c04
    )
    (stretch,) = solution.bad_stretches
    assert (stretch["station"], stretch["end_mjd"]) == ("RAEGYEB", pytest.approx(59205.836, abs=0.008))
    assert (solution.clock_breaks, solution.converged) == ((), True)
    assert solution.wrms_ps < 15
