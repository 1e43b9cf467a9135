"""A table that only grows, and can do so on disk."""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from pfslam_ros.core.arrays import Array

_BLOCK_BYTES = 2**16


class Spool:
    """With a folder, rows go to a nameless file there. While that disk is full they wait in memory."""

    def __init__(self, row: np.dtype, folder: Path | None = None) -> None:
        self._row, self._folder = row, folder
        self._file: IO[bytes] | None = None
        self._waiting, self._flush_at = bytearray(), _BLOCK_BYTES

    def add(self, rows: Any) -> None:
        self._waiting += np.array(rows, self._row).tobytes()
        if self._folder and len(self._waiting) >= self._flush_at:
            with suppress(OSError):
                self._file = self._file or tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
                del self._waiting[: self._file.write(self._waiting) or 0]
            self._flush_at = len(self._waiting) + _BLOCK_BYTES

    def rows(self) -> Array:
        whole = bytearray()
        if self._file:
            self._file.seek(0)
            whole += self._file.read()
        whole += self._waiting
        return np.frombuffer(whole, self._row)

    def __del__(self) -> None:
        if self._file:
            self._file.close()
