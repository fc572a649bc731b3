"""More bits against re-ranking the best 50 of TQ4s on raw vectors."""

from argparse import Namespace

from bench.datasets import Dataset
from bench.paper.driver import Tables
from bench.paper.large import Tq
from bench.paper.scoring import score

DEFAULTS = {"size": 1_000_000, "seeds": [42], "nlist": 1000, "nprobe": 40, "bits": [4, 6]}


def run(data: Dataset, options: Namespace) -> Tables:
    rows = []
    for paper in (True, False):
        for nbits in options.bits:
            method = Tq(data, options.nlist, options.seeds[0], nbits, paper)
            method.open()
            method.index.nprobe = options.nprobe
            result = score(method.index, data, rerank=nbits == min(options.bits))
            size = round(method.bytes_per_vector)
            for figure, note, raw in (("recall", "", 0), ("reranked", ", re-ranked", 4 * data.d)):
                if figure in result:
                    name, recall = method.variant + note, f"{result[figure]:.1f}"
                    rows.append({"index": name, "recall": recall, "bytes a vector": size + raw})
    yield f"Bits against re-ranking, nprobe {options.nprobe}", rows
