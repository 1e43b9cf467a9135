"""Running an object's two networks, without PyTorch: the U-Net, and the check on each patch that it finds."""

import cv2
import numpy as np

from pfslam_ros.core.arrays import Array
from pfslam_ros.core.libraries import library
from pfslam_ros.estimation.objects.segmentation.patches import PATCH_SIDE, patches_of

_MULTIPLE = 16
UNET_SHAPE, CHECK_SHAPE = (_MULTIPLE, _MULTIPLE, 3), (PATCH_SIDE, PATCH_SIDE, 4)  # the least that each takes
_LONGEST_SIDE = 800  # larger images are shrunk: the U-Net has learnt objects of up to about 260 pixels


class Model:
    def __init__(self, onnx: bytes) -> None:
        runtime = library("onnxruntime")
        options = runtime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4
        self._session = runtime.InferenceSession(onnx, options, ["CPUExecutionProvider"])

    def logits(self, picture: Array) -> Array:
        return self._session.run(None, {"picture": picture.transpose(2, 0, 1)[None].astype(np.float32, order="C")})[0][
            0, 0
        ]


class Network:
    def __init__(self, unet: Model, check: Model, grey: bool) -> None:
        self._unet, self._check, self._grey = unet, check, grey

    def masks(self, bgr: Array) -> tuple[Array, Array]:
        """What the U-Net takes for the object, and the part of that which passes the check."""
        height, width = bgr.shape[:2]
        shrink = -(-max(height, width) // _LONGEST_SIDE)
        if self._grey:
            bgr = cv2.cvtColor(cv2.cvtColor(bgr, cv2.COLOR_BGR2GRAY), cv2.COLOR_GRAY2BGR)
        small = cv2.resize(bgr, (width // shrink, height // shrink), interpolation=cv2.INTER_AREA)
        rows, columns = small.shape[:2]
        padded = cv2.copyMakeBorder(small, 0, -rows % _MULTIPLE, 0, -columns % _MULTIPLE, cv2.BORDER_REPLICATE)
        found = cv2.resize(self._unet.logits(padded)[:rows, :columns], (width, height)) > 0
        passed = np.zeros_like(found)
        for box, own, picture in patches_of(bgr, found):
            passed[box] |= own & (self._check.logits(picture) > 0)
        return found, passed
