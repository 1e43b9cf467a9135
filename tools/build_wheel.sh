#!/usr/bin/env bash
# Usage: build_wheel.sh ENVIRONMENT
# Builds the package's wheel into that environment's folder and prints its path.
set -euo pipefail
env=$(cd "$1" && pwd)
cd "$(dirname "$0")/.."

# From a copy, because setuptools would also pack whatever an earlier build has left in build/.
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -x -C "$copy"
rm -f "$env"/pfslam_ros-*.whl
"$env/bin/python" -m pip wheel --quiet --no-deps --wheel-dir "$env" "$copy" >&2
echo "$env"/pfslam_ros-*.whl
