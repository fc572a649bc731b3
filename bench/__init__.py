"""Benchmarks of faiss-tq. Run each from the checkout's root as `python -m bench.<name>`."""
