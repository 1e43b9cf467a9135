"""Reading single pictures: a mask, or a photograph of the ground."""

from pathlib import Path

import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError, one_line
from pfslam_ros.core.images import BadImageError, EncodedImage
from pfslam_ros.core.settings import Settings


def read_picture(path: Path, what: str) -> Array:
    try:
        return EncodedImage(0, np.fromfile(path.expanduser(), np.uint8)).grey()
    except OSError as error:
        raise PfslamError(f"cannot read the {what} {path}: {one_line(error)}") from None
    except BadImageError as error:
        raise PfslamError(f"the {what} {path} is not an image that can be decoded: {error}") from None


def read_mask(settings: Settings) -> Array | None:
    return read_picture(Path(settings.mask), "mask") if settings.mask else None
