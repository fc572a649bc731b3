"""Benchmarks of more vectors, more threads and more workers."""
