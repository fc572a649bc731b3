"""`wordnet`: definitions under MiniLM, searched by their headwords, which are unlike them."""

import numpy as np

from bench.datasets import minilm
from bench.datasets.dataset import Vectors
from bench.datasets.sentences import synsets

SIZE = 20_000


def build(queries: int) -> tuple[Vectors, Vectors]:
    """Return a sample of the definitions, and the headwords of some of them."""
    headwords = {gloss.partition(";")[0].strip(): word for word, gloss in synsets()}
    pool = list(headwords)
    definitions = [pool[row] for row in np.random.default_rng(0).permutation(len(pool))[:SIZE]]
    words = list(dict.fromkeys(headwords[definition] for definition in definitions))
    return minilm.encode(definitions), minilm.encode(words[:queries])
