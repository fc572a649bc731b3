"""The runbook of clustered inserts and deletes, on a tiny set. No test looks at a speed."""

import sys

import numpy as np
import pytest

pytest.importorskip("h5py")

from bench import datasets
from bench.streaming import runbook


def test_steps_keep_to_one_cluster_and_truth_to_the_live_vectors(tiny):
    dataset = datasets.load(tiny)
    clusters = datasets.assignments(dataset, runbook.CLUSTERS)
    steps, live = runbook.steps(dataset, searches=5), set()
    for step in steps:
        assert len(set(clusters[step.ids])) == 1
        assert live.isdisjoint(step.ids) if step.inserts else live.issuperset(step.ids)
        live ^= set(step.ids)
        assert step.live == len(live)
        if step.truth is not None:
            ids = np.array(sorted(live))
            nearest = ids[(dataset.queries @ dataset.base[ids].T).argmax(axis=1)]
            np.testing.assert_array_equal(step.truth[:, 0], nearest)
    inserted = np.concatenate([step.ids for step in steps if step.inserts])
    assert sorted(inserted) == list(range(len(dataset.base)))
    assert sum(step.truth is not None for step in steps) == 5


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("flags", [[], ["--reuse-nodes"]])
def test_both_indexes_follow_the_runbook_to_the_recall(tables, flags):
    pytest.importorskip("hnswlib")
    _, rows, verdicts = tables("runbook", "--recall", "97", "--settings", "taper=0", *flags)
    assert [row["index"].split()[0] for row in rows] == ["TQ8_spill2_adaptive", "hnswlib"]
    for row in rows:
        assert row["best mean recall"] >= 97
        assert row["total seconds"] == pytest.approx(row["change seconds"] + row["search seconds"])
    assert all("worst" in row for row in verdicts)
