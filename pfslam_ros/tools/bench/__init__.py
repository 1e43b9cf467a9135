"""Benchmarks: many simulated runs, summed up as tables and plots."""
