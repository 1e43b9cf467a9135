"""What stays on the ground: the command line, checks, the report, training, simulation and benchmarks."""
