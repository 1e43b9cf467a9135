"""Keeping the libraries' threads and the garbage collector from wasting time, and the allocator memory."""

import atexit
import ctypes
import gc
import os
from contextlib import suppress


def use_one_thread() -> None:
    """Call before NumPy or OpenCV load. On matrices this small their threads only spin against one another."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ.setdefault(name, "1")


def collect_garbage_seldom() -> None:
    """Imports make a few hundred thousand objects that last, and the collector would go through them many times."""
    gc.set_threshold(30_000)
    atexit.register(gc.freeze)


def return_free_memory() -> None:
    """glibc keeps what lies free between blocks in use, such as the start's hypotheses have left."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
