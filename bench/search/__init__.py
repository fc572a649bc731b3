"""Benchmarks of searching an index that stands still."""
