"""The sentences of the `minilm` set under the two encoders of the paper's gentle swap.

The encoders share their queries, and have no other sentence in common. Embedding is slow, so it is
done only as far as a caller asks, and cached in parts.
"""

import sys
from functools import cache

import numpy as np

from bench.datasets.cache import cache_dir, staged
from bench.datasets.dataset import Vectors

PART = 4000
QUERIES = range(PART)
ENCODERS = {
    # name: (model, its rows of the shuffled sentences)
    "minilm-l6": ("sentence-transformers/all-MiniLM-L6-v2", range(PART, 44_000)),
    "minilm-l12": ("sentence-transformers/all-MiniLM-L12-v2", range(44_000, 204_000)),
}


def first(name: str, size: int, queries: int) -> tuple[Vectors, Vectors]:
    """Return at most `size` base vectors under one of `ENCODERS`, and at most `queries` queries."""
    held_out = _embedded(name, QUERIES[:queries])
    return _embedded(name, ENCODERS[name][1][:size]), held_out


def _embedded(name: str, rows: range) -> Vectors:
    return np.concatenate([_part(name, start) for start in rows[::PART]])[: len(rows)]


def _part(name: str, start: int) -> Vectors:
    path = cache_dir() / "embeddings" / f"{name}-{start}.npy"
    if not path.exists():
        # Cached parts need neither ONNX nor the models.
        from bench.datasets import bert, minilm

        print(f"embedding {PART:,} sentences into {path}", file=sys.stderr)
        model = str(bert.onnx_file(ENCODERS[name][0]))
        vectors = minilm.encode(_shuffled_sentences()[start : start + PART], model)
        with staged(path) as draft:
            np.save(draft, vectors)
    return np.asarray(np.load(path), dtype=np.float32)


@cache
def _shuffled_sentences() -> list[str]:
    from bench.datasets.minilm import short_sentences

    pool = short_sentences()
    return [pool[row] for row in np.random.default_rng(0).permutation(len(pool))]
