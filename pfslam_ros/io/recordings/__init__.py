"""Everything that reads users' data: bags, EuRoC folders, calibration and images."""
