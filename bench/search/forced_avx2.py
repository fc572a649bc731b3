"""Batched search with our AVX2 kernel against RaBitQfs5 with FAISS held to AVX2, at equal recall.

The BLAS that finds each query's lists picks its own instructions, the same for both.
"""

import math
import os

import faiss

from bench import datasets, options
from bench.measure.race import Rules, race
from bench.measure.ratios import Rivals, ratios, target_recalls
from bench.peers import FaissIndex, OurIndex, nlist_choices
from bench.report import results

RIVALS = Rivals("RaBitQfs5", ("RaBitQfs",), math.inf, {"batched": 2.5})


def main() -> None:
    arguments = options.index_parser(__doc__).parse_args()
    if not faiss.SIMDConfig.is_simd_level_available(faiss.SIMDLevel_AVX2):
        raise ValueError("this CPU, or this build of FAISS, has no AVX2")
    faiss.SIMDConfig.set_level(faiss.SIMDLevel_AVX2)
    # The plugin is first imported below, when an index is built.
    os.environ["FAISS_TQ_KERNEL"] = "avx2"

    dataset = datasets.load(arguments.dataset).subset(arguments.size)
    methods: list[FaissIndex] = []
    for nlist in [arguments.nlist] if arguments.nlist else nlist_choices(dataset):
        methods.append(OurIndex(dataset, arguments.ours, nlist))
        methods.append(FaissIndex(dataset, "RaBitQfs", "RR,RaBitQfs5", nlist))
    for method in methods:
        method.open()
    rules = Rules(target_recalls(dataset), repeats=arguments.repeats, modes=("batched",))
    results.publish(
        arguments.output / f"forced-avx2-{dataset.name}.json",
        f"{dataset}: {arguments.ours} against RaBitQfs5, both on AVX2",
        ratios(race(methods, rules), arguments.ours, rules.targets, [RIVALS]),
    )


if __name__ == "__main__":
    options.run(main)
