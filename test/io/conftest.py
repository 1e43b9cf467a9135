import pytest

from pfslam_ros.core.images import EncodedImage
from pfslam_ros.core.samples import ImuSample
from pfslam_ros.core.settings import Settings
from pfslam_ros.io.recordings.opening import open_recording


@pytest.fixture(scope="session")
def readings(short_bag):
    """The short flight's IMU samples, and its images' stamps and pixels."""
    found = [one for _, one in open_recording(short_bag, Settings()).arrivals()]
    images = [(one.stamp_ns, one.grey()) for one in found if isinstance(one, EncodedImage)]
    return [one for one in found if isinstance(one, ImuSample)], images
