"""Sizes past which input is refused. Each is far above real use; docs/recordings.md lists them."""

IMAGE_SIDE, IMAGE_PIXELS = 16384, 64_000_000
CONFIG_BYTES, CONFIG_DEPTH, CONFIG_VALUES = 2**20, 32, 200_000
TABLE_BYTES = 2**29
MAP_BYTES = 2**30
UNPACKED_CHUNK_BYTES = 2**29  # one chunk or message of a bag
UNPACKED_FILE_RATIO, UNPACKED_FILE_ALLOWANCE = 200, 2**26  # a whole compressed file: times its size, plus bytes
AUTOPILOT_LOG_BYTES = 2**31
VIDEO_FRAMES = 2_000_000
FOLDER_ENTRIES = 1_000_000
