"""The libraries that only some features need. They load on first use, so the rest of the package runs without them."""

import importlib
from typing import Any

from pfslam_ros.core.errors import PfslamError

_TRAINING = "training needs {}: pip install '.[train]', or give --no-network and bring your own masks"
_MISSING = {
    "trimesh": "meshes need {}: pip install trimesh",
    "onnxruntime": "segmentation needs {}: pip install onnxruntime",
    "av": "video needs PyAV: pip install {}",
    "pyulog": "a PX4 log needs {0}: pip install {0}",
    "pymavlink.DFReader": "an ArduPilot log needs pymavlink: pip install pymavlink",
    "torch": _TRAINING,
    "onnx": _TRAINING,
}


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise PfslamError(_MISSING[name].format(name)) from None
