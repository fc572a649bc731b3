"""`text-wordllama` and `text-minilm`: one sample of short sentences under two encoders.

Row i of the base vectors, and of the queries, is the same sentence in both sets. WordLlama gives
256 dimensions and MiniLM-L6 gives 384. To put both in one index, project the wider set:

>>> before = load("text-wordllama")
>>> after = with_dimension(load("text-minilm"), before.d)
"""

from bench.datasets import text
from bench.datasets.dataset import Vectors, hold_out
from bench.datasets.sentences import sentences

# A transformer's time grows with the tokens, so short sentences give the most vectors a minute.
SIZE = 20_000
MOST_WORDS = 8
MOST_TOKENS = 16


def build_wordllama(queries: int) -> tuple[Vectors, Vectors]:
    base, held_out = _sample(queries)
    return text.encode(base), text.encode(held_out)


def build_minilm(queries: int) -> tuple[Vectors, Vectors]:
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError as error:
        raise RuntimeError("this set needs `pip install sentence-transformers`") from error

    model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu")
    model.max_seq_length = MOST_TOKENS
    # `encode` sorts by length, so a batch holds little padding.
    base, held_out = (model.encode(texts, batch_size=64) for texts in _sample(queries))
    return base, held_out


def _sample(queries: int) -> tuple[list[str], list[str]]:
    short = (
        s for s in sentences() if len(s.split()) <= MOST_WORDS and s.replace(" ", "").isalpha()
    )
    # WordLlama ignores the order of words and MiniLM their case, so such twins count as repeats.
    pool = list({" ".join(sorted(s.lower().split())): s for s in short}.values())
    base_rows, query_rows = hold_out(len(pool), queries, SIZE)
    return [pool[row] for row in base_rows], [pool[row] for row in query_rows]
