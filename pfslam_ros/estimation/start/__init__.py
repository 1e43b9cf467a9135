"""The initialiser, which serves first starts and restarts alike."""
