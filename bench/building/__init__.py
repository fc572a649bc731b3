"""Benchmarks of making an index: training, adding and memory."""
