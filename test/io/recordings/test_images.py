import cv2
import numpy as np
import pytest

from pfslam_ros.core.images import BadImageError, EncodedImage, UnknownEncodingError

RED, GREEN, BLUE, GREY = 200, 100, 30, 122  # and the grey that they make

ROWS = {
    "mono8": [[GREY]],
    "8UC1": [[GREY]],
    "mono16": [[7, GREY]],
    "rgb8": [[RED, GREEN, BLUE]],
    "bgr8": [[BLUE, GREEN, RED]],
    "rgba8": [[RED, GREEN, BLUE, 255]],
    "bgra8": [[BLUE, GREEN, RED, 255]],
    "yuv422": [[9, GREY]],
    "yuv422_yuy2": [[GREY, 9]],
}
MOSAICS = {f"bayer_{order}8": order for order in ("rggb", "bggr", "gbrg", "grbg")}


@pytest.mark.parametrize("padding", [0, 5])
@pytest.mark.parametrize("encoding", [*ROWS, *MOSAICS])
def test_every_encoding_gives_the_same_grey(encoding, padding):
    if encoding in ROWS:
        rows = np.tile(ROWS[encoding], (12, 16))
    else:
        rows = np.tile(np.reshape([{"r": RED, "g": GREEN, "b": BLUE}[c] for c in MOSAICS[encoding]], (2, 2)), (6, 8))
    rows = np.pad(rows, ((0, 0), (0, padding))).astype(np.uint8)
    grey = EncodedImage(0, rows.ravel(), encoding, 16, 12, rows.shape[1]).grey()
    assert grey.shape == (12, 16) and np.abs(grey.astype(int) - GREY).max() <= 1


def test_png_is_decoded_exactly():
    image = np.random.default_rng(0).integers(0, 255, (12, 16), dtype=np.uint8)
    assert (EncodedImage(0, cv2.imencode(".png", image)[1].ravel()).grey() == image).all()


@pytest.mark.parametrize("fields", [(), ("mono8", 16, 12, 16), ("rgb8", 4, 2, 4), ("mono8", 0, 0, 0)])
@pytest.mark.parametrize("size", [0, 40])
def test_damaged_frames_raise_the_products_error(fields, size):
    with pytest.raises(BadImageError):
        EncodedImage(0, np.zeros(size, np.uint8), *fields).grey()


def test_an_unknown_encoding_is_named():
    with pytest.raises(UnknownEncodingError, match="32FC1"):
        EncodedImage(0, np.zeros(4, np.uint8), "32FC1", 1, 1, 4).grey()
