"""Silhouettes for a recording: from its images, or from the masks that it holds."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pfslam_ros.core.errors import PfslamError
from pfslam_ros.core.images import BadImageError, EncodedImage
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.objects.shape.known import KnownObject
from pfslam_ros.estimation.objects.shape.silhouette import SilhouetteFrame
from pfslam_ros.io.object_file import load_segmenter
from pfslam_ros.io.recordings.euroc import sensor_folder
from pfslam_ros.io.recordings.messages import encoded_image
from pfslam_ros.io.recordings.recording import Recording
from pfslam_ros.io.recordings.topics import MASK_ROLE, choose_topic


class RecordedSilhouettes:
    def __init__(self, known: Sequence[KnownObject], recording: Recording, settings: Settings) -> None:
        self.segmenter, self._camera = load_segmenter(known, settings), recording.camera
        self._masks = _masks_in(recording.path, settings.mask_topic) if settings.mask_topic else None
        self._next_mask = next(self._masks, None) if self._masks else None

    def of(self, image: EncodedImage) -> SilhouetteFrame:
        source: EncodedImage | None = image
        if self._masks:
            while self._next_mask and self._next_mask.stamp_ns < image.stamp_ns:
                self._next_mask = next(self._masks, None)
            source = self._next_mask
        if source is None or source.stamp_ns != image.stamp_ns or not self.segmenter.wants(image.stamp_ns):
            return SilhouetteFrame(image.stamp_ns)
        try:
            return self.segmenter.segment(source, self._camera)
        except BadImageError:
            return SilhouetteFrame(image.stamp_ns)


def _masks_in(path: Path, topic: str) -> Iterator[EncodedImage]:
    from pfslam_ros.io.recordings.bag_files import Bag  # rosbags is slow to import

    if sensor_folder(path):
        raise PfslamError(f"mask_topic needs a bag, and {path} is a EuRoC folder")
    bag = Bag(path)
    return (encoded_image(message) for _, _, message in bag.messages([choose_topic(MASK_ROLE, topic, bag.types)]))
