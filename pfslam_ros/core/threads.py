"""Tuning of library threads, garbage collection and the memory allocator."""

import atexit
import ctypes
import gc
import os
from contextlib import suppress


def use_one_thread() -> None:
    """Limit BLAS and OpenCV to one thread, since more only contend on small matrices. Call it before they load."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"):
        os.environ.setdefault(name, "1")


def collect_garbage_seldom() -> None:
    """Collect garbage less often, since each full pass scans the many long-lived objects that imports create."""
    gc.set_threshold(30_000)
    atexit.register(gc.freeze)


def return_free_memory() -> None:
    """Return freed heap memory to the system. glibc would keep it, for example after the initialiser has finished."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
