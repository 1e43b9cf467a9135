#!/usr/bin/env bash
# Usage: ros_machine.sh FOLDER debian|humble
# Rebuilds what a user's machine has, for test/test_workspace.py. FOLDER/setup.bash stands for that of /opt/ros.
#   debian: the system's own Python, which refuses pip, with apt's NumPy and OpenCV, as on Ubuntu 24.04.
#   humble: a Python 3.10 from micromamba, with the setuptools, Numba and NumPy of Ubuntu 22.04.
# Humble has no wheels, so both get Jazzy's.
set -euo pipefail
cd "$(dirname "$0")/.."
mkdir -p "$1/bin"
machine=$(cd "$1" && pwd)
touch "$machine/COLCON_IGNORE"

if [ "$2" = humble ]; then
  python=$machine/usr/bin/python3
  [ -x "$python" ] || micromamba create --quiet --yes --prefix "$machine/usr" --channel conda-forge python=3.10 pip
  "$python" -m pip install --quiet --root-user-action=ignore --requirement tools/humble-libraries.txt
  # pip does not know of apt's OpenCV.
  rm -rf "$machine"/usr/lib/python3.10/site-packages/opencv_python_headless-*.dist-info
else
  python=/usr/bin/python3
  "$python" -c 'import cv2, ensurepip, matplotlib, numpy, pydantic, scipy, setuptools, tqdm, yaml' || {
    echo "It needs: apt install python3-{dev,matplotlib,numpy,opencv,pydantic,scipy,setuptools,tqdm,venv,yaml}" >&2
    exit 1
  }
fi

ros=$machine/ros
"$python" -m venv --system-site-packages "$ros"
"$python" -c 'import numpy, setuptools as s; print(f"numpy=={numpy.__version__}\nsetuptools=={s.__version__}")' \
  > "$ros/constraints.txt"
"$ros/bin/python" -m pip uninstall --quiet --yes setuptools 2> /dev/null || true
"$ros/bin/python" -m pip install --quiet --constraint "$ros/constraints.txt" --requirement tools/jazzy-wheels.txt
tools/build_messages.sh "$ros" tf2_msgs
"$ros/bin/python" -m pip uninstall --quiet --yes pip

libraries=$(echo "$ros"/lib/python3.*/site-packages)
printf '#!/bin/sh\nexec "%s" "$@"\n' "$python" > "$machine/bin/python3"
printf '#!/bin/sh\nexec "%s" -m colcon "$@"\n' "$python" > "$machine/bin/colcon"
chmod +x "$machine"/bin/*
cat > "$machine/setup.bash" << END
export PATH="$machine/bin:\$PATH" PYTHONPATH="$libraries" AMENT_PREFIX_PATH="$ros"
export LD_LIBRARY_PATH="$ros/lib$(printf ':%s' "$libraries"/ros_*.libs)"
export ROS_PYTHON_CHECK_FIELDS=1
END
