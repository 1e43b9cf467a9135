#!/usr/bin/env bash
# Usage: setup_env.sh FOLDER system|kilted|wheel
# Makes a Python environment that can run the nodes: on the sourced ROS 2, or on pinned ROS 2 wheels where they exist.
# `wheel` is for testing an installation without ROS, so it gets a built wheel of the package and not the checkout.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}
mkdir -p "$1"
env=$(cd "$1" && pwd)
touch "$env/COLCON_IGNORE" "$env/constraints.txt"
pip_install() { "$env/bin/python" -m pip install --quiet --constraint "$env/constraints.txt" "$@"; }

if [ "$2" = system ]; then
  "$python" -m venv --system-site-packages "$env"
  # The system's cv_bridge is built against the system's NumPy.
  "$python" -c 'import numpy; print(f"numpy=={numpy.__version__}")' > "$env/constraints.txt"
else
  "$python" -m venv "$env"
fi
echo "Installing the package and its libraries into $1; this takes a few minutes."
pip_install --upgrade pip

if [ "$2" = wheel ]; then
  wheel=$(tools/build_wheel.sh "$env")
  pip_install --force-reinstall --no-deps "$wheel"
  pip_install --no-compile --requirement tools/jazzy-libraries.txt "$wheel"
elif [ "$2" = system ]; then
  pip_install --editable .
elif pip_install --dry-run --no-deps --only-binary=:all: "$(grep '^ros-rclpy==' tools/kilted-wheels.txt)" 2> /dev/null; then
  pip_install --requirement tools/kilted-wheels.txt --editable .
  tools/build_messages.sh "$env" tf2_msgs px4_msgs mavros_msgs
else
  echo "No ROS 2 is sourced, and pip has no wheels of it for this machine. The nodes will not run; all else will."
  pip_install --editable .
fi
