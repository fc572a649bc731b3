"""Benchmarks of `recall_target`: whether the index gives the recall that it is asked for."""
