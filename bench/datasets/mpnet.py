"""`mpnet`: the short dictionary sentences under all-mpnet-base-v2, in 768 dimensions."""

from bench.datasets import bert, minilm
from bench.datasets.dataset import Vectors

MODEL = "sentence-transformers/all-mpnet-base-v2"
SIZE = 200_000


def build(queries: int) -> tuple[Vectors, Vectors]:
    """Return base vectors, in the order of the dictionaries, and held-out queries."""
    return minilm.embed_split(minilm.short_sentences(), queries, SIZE, encode)


def encode(texts: list[str]) -> Vectors:
    return minilm.encode(texts, str(bert.onnx_file(MODEL)), MODEL)
