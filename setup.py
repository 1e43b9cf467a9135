import sys
from glob import glob
from pathlib import Path

from setuptools import find_packages, setup

PACKAGE = "pfslam_ros"
LINES = Path(__file__).with_name(PACKAGE).joinpath("core/requirements.txt").read_text().splitlines()
REQUIREMENTS = [line.partition("#")[0].strip() for line in LINES]
# colcon installs no requirement. On Ubuntu 22.04 its scripts would yet enforce them, and apt's OpenCV meets none.
BY_COLCON = bool({"install", "develop"} & set(sys.argv))

setup(
    name=PACKAGE,
    version="0.1.0",
    description="Particle-filter SLAM for drones with one downward camera and an IMU.",
    license="Apache-2.0",
    maintainer="The pfslam_ros maintainers",
    python_requires=">=3.10",
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    package_data={
        f"{PACKAGE}.core": ["requirements.txt"],
        f"{PACKAGE}.io.calibration": ["vehicles/*.yaml"],
        f"{PACKAGE}.nodes": ["shared_memory.xml"],
    },
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        (f"share/{PACKAGE}/launch", glob("launch/*.launch.py")),
        (f"share/{PACKAGE}/config", glob("config/*")),
        (f"share/{PACKAGE}/rviz", glob("rviz/*.rviz")),
        (f"share/{PACKAGE}/worlds", glob("worlds/*")),
    ],
    install_requires=[] if BY_COLCON else list(filter(None, REQUIREMENTS)),
    extras_require={
        "test": ["pytest"],
        "dask": ["distributed"],
        "train": ["huggingface_hub", "onnx", "safetensors", "torch>=2.5"],
        "video": ["av"],
        "logs": ["pymavlink", "pyulog"],
    },
    zip_safe=False,
    entry_points={
        "console_scripts": [
            "pfslam = pfslam_ros.tools.cli:main",
            "feature_node = pfslam_ros.nodes.feature_node:main",
            "imu_node = pfslam_ros.nodes.imu_node:main",
            "filter_node = pfslam_ros.nodes.filter_node:main",
            "mapper_node = pfslam_ros.nodes.mapper_node:main",
            "georeference_node = pfslam_ros.nodes.georeference_node:main",
            "segmentation_node = pfslam_ros.nodes.segmentation_node:main",
            "player_node = pfslam_ros.nodes.player_node:main",
            "simulator_node = pfslam_ros.nodes.simulator_node:main",
            "pilot_node = pfslam_ros.nodes.pilot_node:main",
        ]
    },
)
