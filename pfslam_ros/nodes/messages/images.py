"""Image messages to grey, with cv_bridge for the rare encodings where it is installed."""

from typing import Any

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.images import UnknownEncodingError
from pfslam_ros.io.recordings.messages import encoded_image


def grey_image(message: Any) -> Array:
    try:
        return encoded_image(message).grey()
    except UnknownEncodingError as unknown:
        try:
            from cv_bridge import CvBridge

            return CvBridge().imgmsg_to_cv2(message, "mono8")
        except Exception:  # absent, built for another NumPy, or unable to convert: the encoding is the cause to name
            raise unknown from None
