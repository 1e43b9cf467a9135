"""The closed-loop benchmark, on a short plan."""

import json

import pytest

from pfslam_ros.tools.bench import closed_loop
from pfslam_ros.tools.bench.runner import Results
from pfslam_ros.tools.cli import main
from pfslam_ros.tools.sim.closed_loop.flight import Conditions
from pfslam_ros.tools.sim.closed_loop.mission import Plan

pytestmark = pytest.mark.slow
SHORT = Plan(waypoints=((15.0, 0.0), (15.0, 12.0)), height=6.0, speed=4.0, hover_seconds=5.0, blind_after=1.0)


def test_a_short_flight_on_the_estimator_meets_the_limits():
    row = closed_loop.ClosedLoopRow(Conditions(SHORT))
    (figures,) = json.loads(json.dumps(row.run_together([row], 0)))
    assert figures["outcome"] == "landed" and figures["path_m"] > 50
    assert figures["hover_m"] < 0.3 and figures["landing_m"] < 1.0
    assert figures["excess_m"] < 0.3 and figures["silence_s"] < 0.1
    assert row.key(0) not in (row.key(1), closed_loop.ClosedLoopRow().key(0))


def test_the_command_resumes_and_counts_only_the_flights_that_landed(tmp_path, capsys):
    names = "outcome", "last_phase", "hover_m", "landing_m", "silence_s", "excess_m"
    stored = [
        ("landed", "landing", 0.1, 1.5, 0.02, 0.0),
        ("landed", "landing", 0.2, 0.4, 0.5, 0.0),
        ("crash", "hover", 0.05, None, 0.02, 2.0),
    ]
    for seed, values in enumerate(stored):
        figures = {"seed": seed, **dict(zip(names, values, strict=True))}
        Results(tmp_path / "runs", 3).save(closed_loop.ClosedLoopRow(), seed, figures)
    assert not main(["bench", "closed-loop", "--seeds", "3", "--out", str(tmp_path)])
    text = (tmp_path / "closed-loop.md").read_text()
    assert text in capsys.readouterr().out
    assert "| 2 | crash (hover) | 0.05 | - | 0.02 | 2.00 |" in text
    assert "| Worst | 2 of 3 landed | 0.20 | 1.50 | 0.50 | 2.00 |" in text
    assert "2 hovered within 0.3 m, and 1 landed within 1 m" in text
