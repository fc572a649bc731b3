"""Time our batched search and `add` on several threads against one.

A matrix product runs beside them as a control: it shows how far the machine itself scales, which
is less than the count of threads when they share a core.
"""

from collections.abc import Callable
from functools import partial

import faiss

from bench import datasets, options
from bench.measure import machine
from bench.measure.timing import Trial, best_of, seconds
from bench.peers import OurIndex, nlist_choices
from bench.report import results

NPROBES = (20, 80)
QUERIES = 5000
ADDED = 200_000


def main() -> None:
    parser = options.index_parser(__doc__)
    parser.add_argument("--threads", type=options.positive, default=2)
    arguments = parser.parse_args()
    if arguments.threads < 2:
        parser.error("--threads must be at least 2, to compare with one thread")
    dataset = datasets.load(arguments.dataset).subset(arguments.size, QUERIES)
    method = OurIndex(dataset, arguments.ours, arguments.nlist or nlist_choices(dataset)[0])
    method.open()
    queries, added = dataset.queries, dataset.base[:ADDED]

    def search(nprobe: int) -> float:
        return seconds(partial(method.searcher(10, nprobe, method.knobs[0]), queries))

    def add() -> float:
        return seconds(partial(method.trained().add, added))

    def control() -> float:
        return seconds(lambda: faiss.knn(queries, added[:16_384], 1, dataset.metric))

    def on_threads(work: Callable[[], float], count: int) -> float:
        with machine.threads(count):
            return work()

    works: dict[str, Trial] = {
        **{f"search of {len(queries):,}, nprobe {n}": partial(search, n) for n in NPROBES},
        f"add of {len(added):,}": add,
        "control: FAISS's exhaustive search": control,
    }
    many = arguments.threads
    trials = {
        (name, count): partial(on_threads, work, count)
        for name, work in works.items()
        for count in (1, many)
    }
    times = best_of(trials, arguments.repeats)
    rows = [
        {
            "work": name,
            "ms, 1 thread": 1e3 * times[name, 1],
            f"ms, {many} threads": 1e3 * times[name, many],
            "speed-up": times[name, 1] / times[name, many],
        }
        for name in works
    ]
    path = arguments.output / f"thread-scaling-{dataset.name}.json"
    results.publish(path, f"{dataset}: {method}", rows)


if __name__ == "__main__":
    options.run(main)
