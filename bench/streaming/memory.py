"""The resident memory of an adaptive index as a sliding window turns it over."""

from dataclasses import replace
from functools import partial

from bench.measure import machine
from bench.measure.resident import Meter, in_new_process
from bench.peers.our_build import WARM_UP
from bench.report.results import Row
from bench.report.targets import Target
from bench.streaming import indexes
from bench.streaming.scenarios import Scenarios

TURNS = 20
SHOWN = (0, 1, 2, 5, 10, 15, 20)
GROWTH = "peak of turns 11 to 20 over 1 to 10"
EXCESS = "peak over rebuilt"
TARGETS = (Target(GROWTH, most=1.05), Target(EXCESS, most=1.5))


def run(scenarios: Scenarios, code: str, batch: int) -> Row:
    # A copy has no loaded sets to send to the new process.
    return in_new_process(partial(_measure, replace(scenarios), code, batch))


def _measure(scenarios: Scenarios, code: str, batch: int) -> Row:
    stream = scenarios.window(TURNS)
    with machine.threads(1):
        # The libraries' code and BLAS's buffers appear at their first use, and belong to no index.
        indexes.rebuilt(stream, min(stream.initial, WARM_UP), 4, code)
        meter = Meter("RssAnon")
        index = indexes.adaptive(stream, code)
        sizes = [meter.growth()]
        for turn in stream.stages(count=TURNS):
            indexes.feed(index, stream, turn, batch)
            sizes.append(meter.growth())
        in_use = meter.held()
        meter = Meter("RssAnon")
        rebuilt, _ = indexes.rebuilt(stream, len(stream.vectors), stream.nlist, code)
        fresh = meter.held()
        return {
            "batch": batch,
            "window": stream.window,
            **{f"turn {turn}": sizes[turn] / 1e6 for turn in SHOWN},
            "of that, in use": in_use / 1e6,
            "rebuilt": fresh / 1e6,
            EXCESS: max(sizes) / fresh if fresh > 0 else None,
            "lists": index.nlist,
            "rebuilt's lists": rebuilt.nlist,
            GROWTH: max(sizes[TURNS // 2 + 1 :]) / max(sizes[1 : TURNS // 2 + 1]),
        }
