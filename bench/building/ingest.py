"""Compare adding a set in small calls with adding it in one, and show the longest small call.

Times are on the wall clock. Each way of adding is charged for one search at its end, since a
calibration may wait for that.
"""

import numpy as np

from bench import datasets, options
from bench.measure import machine
from bench.peers.our_build import WARM_UP
from bench.peers.our_stream import AUTO, CALL, fill_in_calls, untrained_index
from bench.report import results, targets
from bench.report.targets import Target

RATIO, LONGEST = "rate over one add's", "longest call, ms"
TARGETS = (Target(RATIO, least=0.7), Target(LONGEST, most=250))


def main() -> None:
    parser = options.base_parser(__doc__)
    parser.add_argument("dataset", nargs="?", default="photo-sift", help=options.DATASET_HELP)
    options.add_flag(parser, "--ours", AUTO, "a factory string with a target and no training", str)
    options.add_flag(parser, "--call", CALL, "vectors in each small call")
    options.add_flag(parser, "--threads", 1, "threads that add")
    arguments = parser.parse_args()
    dataset = datasets.load(arguments.dataset).subset(arguments.size, 1)
    base = dataset.base
    with machine.threads(arguments.threads):
        fill_in_calls(untrained_index(dataset, arguments.ours), base[:WARM_UP])
        whole, small = (
            fill_in_calls(untrained_index(dataset, arguments.ours), base, call)
            for call in (len(base), arguments.call)
        )
    calls = 1e3 * np.array(small[:-1])
    row = {
        "vectors/s in one add": len(base) / sum(whole),
        f"in calls of {arguments.call:,}": len(base) / sum(small),
        RATIO: sum(whole) / sum(small),
        "median call, ms": float(np.median(calls)),
        "99% ms": float(np.quantile(calls, 0.99)),
        LONGEST: float(calls.max()),
        "vectors before it": int(calls.argmax()) * arguments.call,
        "first search, ms": 1e3 * small[-1],
    }
    results.publish_tables(
        arguments.output / f"ingest-{dataset.name}.json",
        {
            f"{dataset}: {arguments.ours}, threads: {arguments.threads}": [row],
            targets.TITLE: targets.verdicts(TARGETS, [row], []),
        },
    )
