#!/usr/bin/env bash
# Usage: build_messages.sh ENVIRONMENT PACKAGE...
# Builds message packages of tools/, which have no wheels, into a Python environment that has the ROS 2 wheels.
set -euo pipefail
env=$(cd "$1" && pwd)
cd "$(dirname "$0")/.."

build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT
export PATH="$env/bin:$PATH" AMENT_PREFIX_PATH="$env" CMAKE_PREFIX_PATH="$env"
for messages in "${@:2}"; do
  names=$(basename --suffix=.msg --multiple "tools/$messages"/msg/* | paste -s -d,)
  "$env/bin/python" -c "from $messages.msg import $names" 2> /dev/null && continue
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
