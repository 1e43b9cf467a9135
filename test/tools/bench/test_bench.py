import sys

import numpy as np
import pytest

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.tools.bench import papers, runner
from pfslam_ros.tools.bench.loops import loop_windows
from pfslam_ros.tools.bench.runs import Row
from pfslam_ros.tools.bench.write_up import verdict, write_up
from pfslam_ros.tools.sim.flight import simulate
from pfslam_ros.tools.sim.scenarios import SCENARIOS

pytestmark = pytest.mark.slow
QUICK = {"detector": "orb", "frame_rate": 1.0, "evolution_steps": 0}
ROWS = [Row(f"{count} particles", "paper-wall", "unscented", QUICK | {"particles": count}) for count in (2, 5)]


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    out = tmp_path_factory.mktemp("bench")
    return out, runner.run_all(ROWS, 2, out, jobs=2)


def errors(results):
    return [[figures["rmse_m"] for figures in results.of(row)] for row in ROWS]


def test_an_interrupted_benchmark_repeats_only_what_is_missing(local):
    out, results = local
    before, files = errors(results), sorted((out / "runs").iterdir())
    assert len(files) == 4 and len(set(np.ravel(before))) == 4
    files[0].write_text('{"rmse')
    written = [file.stat().st_mtime_ns for file in files[1:]]
    assert errors(runner.run_all(ROWS, 2, out)) == before
    assert [file.stat().st_mtime_ns for file in files[1:]] == written


def test_a_dask_cluster_gives_the_same_figures(local, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        assert errors(runner.run_all(ROWS, 2, tmp_path, scheduler=cluster.scheduler_address)) == errors(local[1])


def test_without_dask_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(PfslamError, match=r"\[dask\]"):
        runner.run_all(ROWS, 1, tmp_path, scheduler="tcp://127.0.0.1:1")


def test_a_failed_run_counts_in_the_table(local, tmp_path):
    results = runner.Results(tmp_path, 2)
    for row in ROWS:
        results.save(row, 0, local[1].load(row, 0) | {"rmse_m": 1.0, "failed": False})
        results.save(row, 1, local[1].load(row, 1) | {"rmse_m": 99.0, "failed": True})
    text = write_up([papers.Table("t", "Title", ROWS, [papers.Claim("5 particles", "2 particles")])], results, tmp_path)
    cells = next(line for line in text.splitlines() if line.startswith("| 2 particles")).split(" | ")
    assert (cells[1], cells[2], cells[4]) == ("50", "50 (1 to 99)", "1")
    assert (tmp_path / "t.png").stat().st_size > 1000 and (tmp_path / "papers.md").read_text() == text


@pytest.mark.parametrize(("wins", "expected"), [(9, "holds"), (8, "no clear difference"), (1, "the opposite holds")])
def test_a_claim_needs_nine_seeds_of_ten(wins, expected):
    assert verdict(np.where(np.arange(10) < wins, 1.0, 3.0), np.full(10, 2.0)) == expected


def test_every_table_is_valid_and_its_claims_name_its_rows():
    for table in papers.TABLES:
        assert len({row.key(0) for row in table.rows}) == len(table.rows)
        assert {name for claim in table.claims for name in (claim.better, claim.worse)} <= {
            row.label for row in table.rows
        }


def test_paper_loops_has_the_papers_conditions():
    _, truth = simulate(SCENARIOS["paper-loops"])
    assert truth.length == pytest.approx(900, abs=10) and SCENARIOS["paper-loops"].duration == 75
    assert np.abs(truth.positions[:, 2] - 30).max() < 0.5 and np.abs(truth.quaternions[:, :2]).max() < 1e-9
    assert len(loop_windows(truth)) == 4
