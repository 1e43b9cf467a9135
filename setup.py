from glob import glob

from setuptools import find_packages, setup

PACKAGE = "pfslam_ros"

setup(
    name=PACKAGE,
    version="0.1.0",
    description="Particle-filter SLAM for drones with one downward camera and an IMU.",
    license="Apache-2.0",
    maintainer="The pfslam_ros maintainers",
    python_requires=">=3.10",
    packages=find_packages(include=[PACKAGE, f"{PACKAGE}.*"]),
    package_data={f"{PACKAGE}.io.calibration": ["vehicles/*.yaml"], f"{PACKAGE}.nodes": ["shared_memory.xml"]},
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{PACKAGE}"]),
        (f"share/{PACKAGE}", ["package.xml"]),
        (f"share/{PACKAGE}/launch", glob("launch/*.launch.py")),
        (f"share/{PACKAGE}/config", glob("config/*.yaml")),
        (f"share/{PACKAGE}/rviz", glob("rviz/*.rviz")),
        (f"share/{PACKAGE}/worlds", glob("worlds/*")),
    ],
    install_requires=[
        "gtsam; platform_system != 'Windows'",
        "backports.zstd; python_version < '3.14'",
        "lz4",
        "matplotlib",
        "numba",
        "numpy",
        "numpy<2; python_version < '3.11'",  # there the newest GTSAM is 4.2, which crashes on NumPy 2
        "onnxruntime",
        # Later wheels work too, but make pip install NumPy 2, which breaks a ROS machine's cv_bridge.
        "opencv-python-headless<4.12",
        "pydantic",
        "PyYAML",
        "rosbags>=0.11.9",
        "scipy",
        "tqdm",
        "trimesh",
    ],
    extras_require={
        "test": ["pytest"],
        "dask": ["distributed"],
        "train": ["onnx", "torch>=2.5"],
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
            "segmentation_node = pfslam_ros.nodes.segmentation_node:main",
            "player_node = pfslam_ros.nodes.player_node:main",
            "simulator_node = pfslam_ros.nodes.simulator_node:main",
            "pilot_node = pfslam_ros.nodes.pilot_node:main",
        ]
    },
)
