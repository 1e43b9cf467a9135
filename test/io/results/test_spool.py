import errno

import numpy as np
import pytest

from pfslam_ros.io.results.spool import Spool

ROW = np.dtype([("number", "i8"), ("rest", "f8", 20)])


def fill(spool, numbers):
    for number in numbers:
        spool.add((number, np.full(20, number)))


@pytest.mark.parametrize("on_disk", [False, True])
def test_rows_come_back_in_order_also_between_additions(tmp_path, on_disk):
    spool = Spool(ROW, tmp_path if on_disk else None)
    for end in (0, 1, 1000, 3000):
        fill(spool, range(len(spool.rows()), end))
        assert spool.rows()["number"].tolist() == spool.rows()["rest"][:, -1].tolist() == list(range(end))
    assert (len(spool._waiting) < 2**16) == on_disk and not list(tmp_path.iterdir())


def test_a_full_disk_loses_no_row(tmp_path):
    spool, room = Spool(ROW, tmp_path), [1001]
    fill(spool, range(500))
    write = spool._file.write

    def write_what_fits(data):
        if not room:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(data[: room.pop()])

    spool._file.write = write_what_fits
    fill(spool, range(500, 2000))
    spool._file.write = write
    fill(spool, range(2000, 3000))
    assert not room and spool.rows()["number"].tolist() == list(range(3000)) and len(spool._waiting) < 2**16
