"""Each of the paper's experiments, from its command line to its saved tables, on a tiny set."""

import json

import numpy as np
import pytest

pytest.importorskip("h5py")
pytest.importorskip("scipy")

from bench.datasets import hdf5  # noqa: E402
from bench.paper import driver  # noqa: E402

SMALL = {"seeds": [1], "nlist": 4, "nprobe": 4, "nprobes": [4], "iterations": 1, "initial": 300}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    for seed, name in enumerate(("new", "old")):
        rng = np.random.default_rng(seed)
        rows = 3 * rng.normal(size=(4, 16))[rng.integers(4, size=1540)] + rng.normal(
            size=(1540, 16)
        )
        hdf5.write(folder / f"{name}.hdf5", rows[:1500], rows[1500:], "angular")
    return folder


@pytest.fixture
def run(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("FAISS_TQ_DATA", str(folder))

    def run(name, **flags):
        """Run with every list probed, and return each table as {first cell: row}."""
        small = {flag: x for flag, x in SMALL.items() if flag in driver.catalog()[name].DEFAULTS}
        arguments = [name, "--data", str(folder / "new.hdf5"), "--output", str(tmp_path)]
        for flag, value in (small | flags).items():
            arguments += ["--" + flag.replace("_", "-"), *map(str, np.ravel(value))]
        driver.main(arguments)
        (saved,) = tmp_path.glob("*.json")
        tables = json.loads(saved.read_text())["tables"].values()
        return [{next(iter(row.values())): row for row in rows} for rows in tables]

    return run


def mean(cell):
    return float(str(cell).split()[0])


def final(table, index):
    return mean(table[index]["at 1,500"])


def test_streaming_control_is_exact_and_only_retraining_costs(run):
    tables = run("streaming", regimes=["sub"], seeds=[1, 2])
    assert len(tables) == 6
    for table in tables[::2]:
        assert table["IVF,Flat"]["at 1,500"] == "100.0 ± 0.0"
        assert final(table, "paper's TQ4s") < final(table, "default TQ4s") < 100
        assert [x for x in table if "upkeep, CPU s" in table[x]] == ["sub-matched PQ, retrained"]


def test_the_full_size_stream_takes_the_same_flags(run):
    table, _ = run("streaming-million")
    assert final(table, "sub-matched PQ, stale") < final(table, "IVF,Flat") == 100


def test_retraining_helps_pq_after_an_encoder_swap(run, folder):
    table, _ = run("encoder-swap", old_data=folder / "old.hdf5", size=1200)
    assert final(table, "PQ8, retrained") > final(table, "PQ8, stale") + 10


def test_refresh_from_raw_vectors_and_reranking_recover_from_rotation(run):
    table, _ = run("recovery")
    frozen = table["paper's TQ4s, frozen"]
    assert final(table, "paper's TQ4s, refreshed from raw") > mean(frozen["at 1,500"]) + 10
    assert mean(frozen["re-ranked"]) > mean(frozen["at 1,500"]) + 10


def test_capacity_arms_agree_when_the_initial_sample_is_everything(run):
    table, _ = run("capacity", initial=1500)
    assert table["A, first"]["PQ"] == table["C, all"]["PQ"]
    assert {row["IVF,Flat"] for row in table.values()} == {"100.0"}


def test_ceiling_rises_with_the_bits(run):
    (table,) = run("ceiling", subspaces=[8, 2])
    assert mean(table["PQ2"]["nprobe 4"]) < mean(table["PQ8"]["nprobe 4"]) < 100


def test_static_table_gives_each_index_its_recall_and_size(run):
    (table,) = run("million", methods=["PQ", "HNSW", "TQ"], bits=[4, 6], seconds=0.001)
    assert mean(table["HNSW32"]["recall"]) > 99
    assert table["PQ16"]["bytes a vector"] - table["PQ8"]["bytes a vector"] == 8
    assert mean(table["default TQ6s"]["recall"]) > mean(table["paper's TQ4s"]["recall"])


def test_reranking_pays_for_raw_vectors(run):
    (table,) = run("reranking", bits=[4])
    codes, reranked = table["paper's TQ4s"], table["paper's TQ4s, re-ranked"]
    assert reranked["bytes a vector"] - codes["bytes a vector"] == 4 * 16
    assert mean(reranked["recall"]) > mean(codes["recall"])


def test_cascade_stays_near_the_full_scan(run):
    *_, means = run("cascade", seconds=0)
    assert abs(mean(means["default TQ4s"]["change in recall"])) < 2


def test_amplification_is_as_predicted(run):
    _, ratios = run("amplification")
    (row,) = ratios.values()
    assert mean(row["measured"]) == pytest.approx(mean(row["predicted"]), rel=0.4)


def test_an_extra_bit_beats_none(run):
    flat, _, _ = run("sign-bit", bits=[3])
    assert mean(flat["the sign bit's lead"]["no extra bit"]) > 5


def test_every_bit_of_a_pq_code_matters(run):
    (table,) = run("bit-importance", subspaces=[2])
    assert mean(table["paper's TQ5s"]["20% flipped"]) > -10
    assert mean(table["PQ8"]["20% flipped"]) < -20


def test_reconstruction_error_is_near_the_root_of_the_distortion(run):
    first, second, _ = run("bounds", bits=[4], rotations=5)
    assert 0.7 * 0.0975 < mean(first[4]["real"]) < 2 * 0.0975
    assert 0.5 * 0.0975 < mean(second[4]["pushed"]) < mean(second[4]["bound"])


def test_hyperplane_cells_compress_worse_than_trained_ones(run):
    static, _ = run("hyperplanes", planes=[2])
    assert static["2 hyperplanes"]["codes a query"] == 1500
    assert mean(static["2 hyperplanes"]["recall"]) < mean(static["4 by k-means"]["recall"])


def test_bits_by_frequency_cost_the_rare_queries(run):
    (table,) = run("frequency")
    assert 2 < mean(table["discovered"]["b, mean"]) <= mean(table["oracle"]["b, mean"]) < 4
    assert mean(table["oracle"]["rare"]) < mean(table["uniform"]["rare"])


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("streaming", {"initial": 1500}, "leaves no room"),
        ("streaming", {"regimes": ["bit"]}, "300 vectors cannot train a codebook of 1024"),
        ("ceiling", {"subspaces": [3]}, "cannot split d = 16"),
        ("ceiling", {"nlist": 2000}, "cannot train 2000 lists"),
        ("ceiling", {"size": 50}, "the fewest is 100"),
        ("bounds", {"delta": 2}, "--delta between 0 and 1"),
        ("hyperplanes", {"planes": [30]}, "the most is 16"),
    ],
)
def test_settings_that_cannot_work_are_named(run, name, flags, message):
    with pytest.raises(ValueError, match=message):
        run(name, **flags)
