import pytest

pytest.importorskip("h5py")

from bench.report.targets import Target, verdicts

ROWS = [
    {"set": "a", "recall": 94.5, "speed": 2.0},
    {"set": "b", "recall": 99.5, "speed": None},
    {"set": "c", "recall": 93.0},
]


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (Target("recall", least=93), ["recall ≥ 93", "met", 93.0, "set c"]),
        (Target("recall", 94, 99), ["recall ≥ 94 and ≤ 99", "MISSED in 2 of 3", 93.0, "set c"]),
        (
            Target("recall", most=95, only=("set", "a")),
            ["recall ≤ 95 (set: a)", "met", 94.5, "set a"],
        ),
        (Target("speed", least=1), ["speed ≥ 1", "MISSED in 1 of 2", None, "set b"]),
        (Target("bytes", most=1), ["bytes ≤ 1", "not measured"]),
    ],
)
def test_a_verdict_names_the_worst_case(target, expected):
    (row,) = verdicts([target], ROWS, ["set"])
    assert list(row.values()) == expected
