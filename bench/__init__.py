"""Benchmarks of faiss-tq. Run each from the checkout's root as `python -m bench <command>`."""

# A command in one of these folders also runs as a module of this one: `python -m bench.sweep`.
__path__ += [f"{__path__[0]}/{folder}" for folder in ("search", "building", "scaling", "report")]
