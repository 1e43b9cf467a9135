"""Silhouettes for a recording: from its images, or from the masks that it holds."""

from collections.abc import Sequence

from pfslam_ros.core.images import BadImageError, EncodedImage
from pfslam_ros.core.settings import Settings
from pfslam_ros.estimation.objects.shape.known import KnownObject
from pfslam_ros.estimation.objects.shape.silhouette import SilhouetteFrame
from pfslam_ros.io.object_file import load_segmenter
from pfslam_ros.io.recordings.masks import RecordedMasks
from pfslam_ros.io.recordings.recording import Recording


class RecordedSilhouettes:
    def __init__(self, known: Sequence[KnownObject], recording: Recording, settings: Settings) -> None:
        self.segmenter, self._camera = load_segmenter(known, settings), recording.camera
        self._masks = RecordedMasks(recording.path, settings.mask_topic) if settings.mask_topic else None

    def of(self, image: EncodedImage) -> SilhouetteFrame:
        source = self._masks.at(image.stamp_ns) if self._masks else image
        if source is None or not self.segmenter.wants(image.stamp_ns):
            return SilhouetteFrame(image.stamp_ns)
        try:
            return self.segmenter.segment(source, self._camera)
        except BadImageError:
            return SilhouetteFrame(image.stamp_ns)
