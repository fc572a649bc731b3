"""The resident memory of an adaptive index as a sliding window turns it over."""

from dataclasses import replace
from functools import partial

from bench.measure import machine
from bench.measure.resident import Meter, in_new_process
from bench.report.results import Row
from bench.streaming import indexes
from bench.streaming.streams import Scenarios

TURNS = 5


def run(scenarios: Scenarios, batch: int) -> Row:
    # A copy has no loaded sets to send to the new process.
    return in_new_process(partial(_measure, replace(scenarios), batch))


def _measure(scenarios: Scenarios, batch: int) -> Row:
    stream = scenarios.window()
    meter = Meter()
    with machine.threads(1):
        index = indexes.adaptive(stream)
        row: Row = {"batch": batch, "window": stream.window, "MB, filled": meter.growth() / 1e6}
        for stage in stream.stages(batch, count=TURNS):
            indexes.feed(index, stream, stage, batch)
            turns = (stage.stop - stream.initial) / stream.initial
            row[f"{round(turns, 1):g} turns"] = meter.growth() / 1e6
    return row
