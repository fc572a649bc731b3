"""The `faiss-tq` command line."""

from faiss_tq.cli._main import main

__all__ = ["main"]
