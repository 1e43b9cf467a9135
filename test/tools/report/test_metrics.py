import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.io.results.trajectory import Trajectory
from pfslam_ros.tools.report.metrics import compare


def pair(seed):
    rng = np.random.default_rng(seed)
    stamps_ns, true = 1_700_000_000_123_456_789 + np.arange(400) * 50_000_000, rng.normal(size=(400, 3)).cumsum(axis=0)
    drifted = 1.03 * true + 0.05 * rng.normal(size=true.shape).cumsum(axis=0)
    estimate = Rotation.from_rotvec(rng.normal(size=3)).apply(drifted) + 100
    level = np.tile([0.0, 0, 0, 1], (400, 1))
    return Trajectory(stamps_ns[100::2], estimate[100::2], level[100::2]), Trajectory(stamps_ns, true, level)


@pytest.mark.parametrize("seed", range(4))
def test_errors_agree_with_evo(tmp_path, seed):
    pytest.importorskip("evo")
    from evo.core import metrics, sync
    from evo.tools.file_interface import read_tum_trajectory_file

    for name, trajectory in zip("er", pair(seed), strict=True):
        (tmp_path / name).write_text(trajectory.as_tum())
    reference, estimate = sync.associate_trajectories(*(read_tum_trajectory_file(tmp_path / name) for name in "re"))
    estimate.align(reference)
    ape = metrics.APE(metrics.PoseRelation.translation_part)
    ape.process_data((reference, estimate))
    ours = compare(Trajectory.read_tum(tmp_path / "e"), Trajectory.read_tum(tmp_path / "r")).figures()
    for name in ("rmse", "mean", "median", "max"):
        assert ours[f"{name}_m"] == pytest.approx(ape.get_all_statistics()[name], abs=1e-9)
    assert ours["coverage"] == pytest.approx(15 / 19.95)


def test_stamps_survive_the_file_to_the_nanosecond(tmp_path):
    trajectory = pair(0)[0]
    (tmp_path / "t.tum").write_text("# comment\n" + trajectory.as_tum())
    assert (Trajectory.read_tum(tmp_path / "t.tum").stamps_ns == trajectory.stamps_ns).all()


@pytest.mark.parametrize("line", ["1 2 3", "x 0 0 0 0 0 0 1", "1 nan 0 0 0 0 0 1", "1e30 0 0 0 0 0 0 1"])
def test_a_bad_line_is_named(tmp_path, line):
    (tmp_path / "t.tum").write_text(f"0 0 0 0 0 0 0 1\n{line}\n")
    with pytest.raises(PfslamError, match="line 2"):
        Trajectory.read_tum(tmp_path / "t.tum")
