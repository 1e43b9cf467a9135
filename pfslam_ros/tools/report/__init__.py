"""Error metrics, result files and the report."""
