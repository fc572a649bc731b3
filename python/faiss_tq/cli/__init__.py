"""The `faiss-tq` command line."""
