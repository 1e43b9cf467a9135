"""Large images are shrunk, so that a patch covers a similar share of any view."""

import cv2

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.geometry.camera import Camera

_LONGEST_SIDE = 1024
_SHORTEST_SIDE = 96


def working_camera(camera: Camera) -> Camera:
    if min(camera.width, camera.height) < _SHORTEST_SIDE:
        raise PfslamError(f"images of {camera.width}x{camera.height} are too small to track")
    shrink = -(-max(camera.width, camera.height) // _LONGEST_SIDE)
    return camera.resized(camera.width // shrink, camera.height // shrink)


def working_image(image: Array, calibrated: Camera, working: Camera) -> Array:
    if image.shape != (calibrated.height, calibrated.width):
        raise PfslamError(
            f"the image is {image.shape[1]}x{image.shape[0]}, "
            f"but the calibration is for {calibrated.width}x{calibrated.height}"
        )
    if working.width == calibrated.width:
        return image
    return cv2.resize(image, (working.width, working.height), interpolation=cv2.INTER_AREA)
