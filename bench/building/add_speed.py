"""Time one `add` of a whole set, assignment included, against rabitqlib with fast quantization.

Both start from the same centroids and use one thread. FAISS assigns each vector to its nearest
centroid; rabitqlib's default routing may be approximate.
"""

from bench import datasets, options
from bench.measure import machine
from bench.measure.timing import Trial, best_of, seconds
from bench.peers import nlist_choices, trained_index, why_absent
from bench.peers.rabitq_index import empty_index
from bench.report import results

BITS = 5
PEER = f"rabitqlib {BITS} bits, fast quantization"


def main() -> None:
    arguments = options.index_parser(__doc__, repeats=2).parse_args()
    if why := why_absent("rabitqlib"):
        raise ValueError(why)
    dataset = datasets.load(arguments.dataset).subset(arguments.size)
    nlist = arguments.nlist or nlist_choices(dataset)[0]
    base, coarse = dataset.base, datasets.centroids(dataset, nlist)

    def ours() -> float:
        index = trained_index(arguments.ours, coarse, base, dataset.metric)
        return seconds(lambda: index.add(base))

    def peer() -> float:
        index = empty_index(coarse, BITS, dataset.metric)
        return seconds(lambda: index.add(base, num_threads=1, fast_quantization=True))

    def assignment() -> float:
        return seconds(lambda: datasets.exact_neighbors(coarse, base, dataset.metric, k=1))

    trials: dict[str, Trial] = {
        arguments.ours: ours,
        PEER: peer,
        "FAISS's assignment alone": assignment,
    }
    with machine.threads(1):
        times = best_of(trials, arguments.repeats)
    rows = [
        {
            "work": name,
            "seconds": time,
            "vectors/s": len(base) / time,
            "speed over rabitqlib": times[PEER] / time,
        }
        for name, time in times.items()
    ]
    title = f"{dataset}: add into {nlist:,} lists, one thread"
    results.publish(arguments.output / f"add-speed-{dataset.name}.json", title, rows)


if __name__ == "__main__":
    options.run(main)
