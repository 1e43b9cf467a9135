"""A folder of this user's own in a place where everyone may write."""

import os
from contextlib import suppress
from pathlib import Path


def private_folder(parent: Path) -> Path | None:
    """None if it cannot be made, or if someone else could write to it."""
    with suppress(OSError, AttributeError):
        (folder := parent / f"pfslam_ros-{os.getuid()}").mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == os.getuid() and not found.st_mode & 0o077:
            return folder
    return None
