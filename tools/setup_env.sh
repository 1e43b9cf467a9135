#!/usr/bin/env bash
# Usage: setup_env.sh FOLDER system|kilted|jazzy
# Makes a Python environment that can run the nodes: on the sourced ROS 2, or on pinned ROS 2 wheels.
# Jazzy's is for testing an installation, so it gets a built wheel of the package and not the checkout.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${PYTHON:-python3}
mkdir -p "$1"
env=$(cd "$1" && pwd)
touch "$env/COLCON_IGNORE"

if [ "$2" = system ]; then
  "$python" -m venv --system-site-packages "$env"
  # The system's cv_bridge is built against the system's NumPy.
  "$python" -c 'import numpy; print(f"numpy=={numpy.__version__}")' > "$env/constraints.txt"
  "$env/bin/python" -m pip install --quiet --upgrade pip
  "$env/bin/python" -m pip install --quiet --constraint "$env/constraints.txt" --editable .
  exit
fi

"$python" -m venv "$env"
touch "$env/constraints.txt"
echo "Installing the ROS 2 wheels and the package; this takes a few minutes."
"$env/bin/python" -m pip install --quiet --upgrade pip
if [ "$2" = jazzy ]; then
  wheel=$(tools/build_wheel.sh "$env")
  "$env/bin/python" -m pip install --quiet --force-reinstall --no-deps "$wheel"
  package=(--no-compile "$wheel")
else
  package=(--editable .)
fi
"$env/bin/python" -m pip install --quiet --requirement "tools/$2-wheels.txt" "${package[@]}"

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
export PATH="$env/bin:$PATH" AMENT_PREFIX_PATH="$env" CMAKE_PREFIX_PATH="$env"
for messages in tf2_msgs px4_msgs; do
  "$env/bin/python" -c "import $messages.msg" 2> /dev/null && continue
  echo "Building $messages."
  {
    cmake -S "tools/$messages" -B "$build/$messages" -DCMAKE_INSTALL_PREFIX="$env" -DBUILD_TESTING=OFF \
      -DPython3_EXECUTABLE="$env/bin/python" &&
      cmake --build "$build/$messages" --parallel 2 && cmake --install "$build/$messages"
  } > "$build/log" 2>&1 || {
    tail -n 40 "$build/log"
    echo "$messages did not build. It needs a C++ compiler and Python's headers (Debian: build-essential python3-dev)."
    exit 1
  } >&2
done
