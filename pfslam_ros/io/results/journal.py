"""The trajectory so far, on disk, for a run that does not reach its end."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from io import FileIO
from pathlib import Path

from pfslam_ros.core.errors import PfslamError, one_line, plain_interruptions
from pfslam_ros.core.geometry.rotations import to_quaternion
from pfslam_ros.estimation.filter.estimate import Estimate
from pfslam_ros.io.results.trajectory import tum_line

PARTIAL_FILE = "trajectory_partial.tum"


class Journal:
    def __init__(self, folder: Path) -> None:
        self._path = folder / PARTIAL_FILE
        self._file: FileIO | None = None
        self._whole_bytes = self._last_ns = 0

    def add(self, estimate: Estimate) -> None:
        line = tum_line(estimate.stamp_ns, estimate.nav.p_world_imu, to_quaternion(estimate.nav.R_world_imu)).encode()
        try:
            if self._file is None or estimate.stamp_ns <= self._last_ns:  # a new run, or a new pass
                self.close()
                self._file, self._whole_bytes = FileIO(self._path, "w"), 0
            if (written := self._file.write(line)) < len(line):
                self._file.write(line[written:])  # for the error that says why
        except OSError as error:
            raise PfslamError(f"cannot write {self._path}: {one_line(error)}") from None
        self._whole_bytes, self._last_ns = self._whole_bytes + len(line), estimate.stamp_ns

    def close(self) -> None:
        if self._file:
            self._file.close()
        self._file = None

    def discard(self) -> None:
        self.close()
        self._path.unlink(missing_ok=True)

    def keep(self) -> str:
        """Say where it is. It becomes trajectory.tum unless that would replace an earlier result."""
        if not self._whole_bytes:
            return ""
        with suppress(OSError):
            with self._path.open("r+b") as file:
                file.truncate(self._whole_bytes)
            if not (final := self._path.with_name("trajectory.tum")).exists():
                self._path = self._path.rename(final)
        return f"; the trajectory so far is in {self._path}"


@contextmanager
def journal_in(folder: Path) -> Iterator[Journal]:
    journal = Journal(folder)
    try:
        with closing(journal), plain_interruptions():
            yield journal
    except (PfslamError, KeyboardInterrupt) as error:
        raise type(error)(f"{error}{journal.keep()}") from None
    journal.discard()
