#!/usr/bin/env bash
# Usage, from the root of a ROS 2 workspace that has this repository in src/: install.sh [COLCON_BUILD_OPTIONS]
# Builds the package, puts the libraries that the system lacks into a folder of its own, and compiles its inner loops.
set -eo pipefail
source_folder=$(cd "$(dirname "$0")/.." && pwd -P)

fail() {
  echo "install.sh: $1" >&2
  exit 1
}

python3 -c 'import rclpy' 2> /dev/null || fail "source ROS 2 first, as in: source /opt/ros/jazzy/setup.bash"
[ -d src ] || fail "run it from the root of the workspace, the folder that holds src/"

lacking=()
python3 -c 'import ensurepip' 2> /dev/null || lacking+=(python3-venv)
command -v colcon > /dev/null || lacking+=(python3-colcon-ros python3-colcon-bash python3-colcon-recursive-crawl)
if [ ${#lacking[@]} -gt 0 ]; then
  as_root=$([ "$(id -u)" = 0 ] || echo sudo)
  echo "Installing ${lacking[*]} with apt."
  $as_root apt-get update
  $as_root apt-get install -y "${lacking[@]}"
fi

layout=()
[ "$(cat install/.colcon_install_layout 2> /dev/null)" != merged ] || layout=(--merge-install)
colcon build --base-paths "$source_folder" "${layout[@]}" "$@"

prefix=$PWD/install
[ "$(cat install/.colcon_install_layout)" = merged ] || prefix=$prefix/pfslam_ros
source install/setup.bash
"$prefix/lib/pfslam_ros/pfslam" install
