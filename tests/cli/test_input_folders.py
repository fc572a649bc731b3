"""A folder gives the rows that pyarrow gives, in its order, or is refused."""

import gzip
import json
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from reading import FRAME, IDS, ROWS, X, assert_reads, b64, refusal, save, source

pytestmark = pytest.mark.usefixtures("small_batches")

rng = np.random.default_rng(0)
PIECES = [FRAME[start : start + 5] for start in range(0, 90, 5)]


def random_uuid():
    return uuid.UUID(bytes=rng.bytes(16))


@pytest.mark.parametrize(
    "name",
    [
        lambda i: f"{i:08x}",
        lambda i: f"chunk_{i:03X}",
        lambda i: f"{random_uuid().hex}-0",
        lambda i: f"part-{i % 3:05}-{random_uuid()}.c000" + ".snappy" * (i % 2),
        lambda i: f"day=2026-01-{i % 4:02}/{i:04x}",
    ],
    ids=["hex", "upper hex", "uuid", "appended", "partitions"],
)
def test_parts_with_numbers_of_a_fixed_width_come_in_the_order_of_pyarrow(name):
    for i, piece in enumerate(PIECES):
        save(f"d/{name(i)}.parquet", piece)
    table = pq.read_table("d")
    assert_reads("d", table["id"], table["embedding"].to_pylist())


@pytest.mark.parametrize("name", ["data{}", "{0}_" + "x" * 3, "month={}/part", "0a9f-{}"])
def test_part_2_comes_before_part_10(name):
    for i, piece in enumerate(PIECES):
        save(f"d/{name.format(i)}.parquet", piece)
    assert_reads("d")


def test_a_linked_partition_is_followed_and_a_link_that_fails_is_refused():
    save("disk/a.parquet", FRAME[:40])
    save("d/day=2/a.parquet", FRAME[40:])
    Path("d/day=1").symlink_to("../disk")
    assert_reads("d")
    Path("disk/up").symlink_to("../d")
    assert "is a link to a folder that contains it" in refusal("d")
    Path("disk").rename("unmounted")
    assert "day=1 is a link that leads nowhere" in refusal("d")


@pytest.mark.parametrize("folder", ["lake", "lake/t", "lake/t/data", "lake/t/data/day=1"])
@pytest.mark.parametrize(
    ("marker", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
    ],
)
def test_a_table_that_keeps_deleted_rows_is_refused_from_any_of_its_folders(folder, marker, name):
    part = save("lake/t/data/day=1/a.parquet", FRAME)
    save(f"lake/t/{marker}", "{}")
    assert f"{name} table, whose files keep deleted rows" in refusal(folder)
    assert_reads(part)


def test_numpy_shards_are_joined_and_empty_ones_passed_over():
    save("d/config.json", "{}")
    for i, shard in enumerate([np.array([]), X[:0], *np.split(X, 10), X[:0]]):
        np.save(f"d/emb_{i}.npy", shard)
    assert_reads("d", ROWS)
    save("d/emb_99.npy", b"")
    assert "emb_99.npy: it is empty" in refusal("d")
    np.save("d/queries.npy", X)
    assert "not the numbered parts of one table: 'emb_0.npy', 'queries.npy'" in refusal("d")


@pytest.mark.parametrize("extension", ["csv", "jsonl"])
def test_parts_of_text_are_joined_and_empty_ones_passed_over(extension):
    for i, piece in enumerate([FRAME[:0], FRAME[:70], FRAME[70:]]):
        text = save(f"part.{extension}", piece).read_bytes()
        save(f"d/part-{i}.{extension}.gz", gzip.compress(text))
    empty = save(f"d/part-3.{extension}.gz", b"")
    assert_reads("d")
    assert "it is empty" in refusal(f"part.{extension}", empty)
    save(empty, "Access denied")
    assert empty.name in refusal("d")


def test_the_metadata_beside_numpy_shards_is_not_taken_for_the_vectors():
    save("d/metadata/0.parquet", FRAME.drop(columns="embedding"))
    Path("d/images").mkdir()
    np.save("d/images/0.npy", X)
    assert "could be 'page,tokens', or lie in images/0.npy" in refusal("d")
    save("d/metadata/0.parquet", FRAME)
    assert_reads("d")


@pytest.mark.parametrize("name", ["embeddings.jsonl", "a.csv", "data.json", "data.txt"])
def test_the_metadata_beside_vectors_in_text_is_not_taken_for_the_vectors(name):
    save("d/meta.parquet", FRAME.drop(columns="embedding"))
    save("d/config.json", '{"version": 1.5}')
    save("d/README.txt", "Pages and tokens")
    assert_reads("d", vectors=FRAME[["page", "tokens"]])
    save(f"d/{name}", "\n".join(map(str, X.tolist())))
    assert f"could be 'page,tokens', or lie in {name}" in refusal("d")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_of_labels_beside_the_parts_leaves_no_doubt(encoding):
    save("d/0.parquet", FRAME[["id", "page", "tokens"]])
    labels = FRAME[["id", "page"]].assign(
        score=X[:, 0], time="2026-01-02 10:11:12.5", hash="f" * 64
    )
    labels.to_csv("d/labels.csv", encoding=encoding)
    assert_reads("d", vectors=FRAME[["page", "tokens"]])
    for vectors in X, (X * 100).astype(int), [b64(x.repeat(3)) for x in X]:
        pd.DataFrame(vectors).to_csv("d/labels.csv", encoding=encoding, header=False)
        assert "or lie in labels.csv" in refusal("d")


@pytest.mark.parametrize(
    "names",
    ["16 32", "ada e5", "fp16 fp32", "f16 f32", "face beef", "v1 v2", "0_fp16 0_fp32 1_fp16"],
)
def test_names_that_only_look_like_numbers_are_no_parts(names):
    Path("d").mkdir()
    for name in names.split():
        np.save(f"d/emb_{name}.npy", X)
    assert "not the numbered parts of one table" in refusal("d")


@pytest.mark.parametrize(
    "name",
    [
        lambda i: f"shard{i + 1}",
        lambda i: f"emb_{i:02x}",
        lambda i: f"{500 + 5 * i}_{505 + 5 * i}",
        lambda i: f"part-{i + 7:05}-{random_uuid()}-c000",
        lambda i: f"{i + 7:08x}",
    ],
    ids=["joined", "hex", "ranges", "uuid", "long hex"],
)
def test_parts_may_be_numbered_in_many_ways(name):
    Path("d").mkdir()
    for i, shard in enumerate(np.split(X, 18)):
        np.save(f"d/{name(i)}.npy", shard)
    assert_reads("d", ROWS)


def test_a_partition_is_named_as_the_reason_that_it_gives_no_ids():
    save("d/id=7/0.parquet", FRAME[["embedding"]])
    assert "'id' is a partition" in source("d").origin.why_no_ids
    assert "'id' is a partition" in refusal("d", id_column="id")
    save("d/id=7/0.parquet", FRAME)
    assert_reads("d", id_column="id")


def test_a_short_last_part_does_not_make_a_column_the_ids():
    frame = FRAME.drop(columns="id").assign(shop_id=ROWS % 5)
    save("d/0.parquet", frame[:88])
    save("d/1.parquet", frame[88:])
    assert_reads("d", ROWS)


def test_a_saved_hugging_face_dataset_gives_the_files_that_it_lists():
    names = [f"data-0000{i}-of-00002.arrow" for i in range(2)]
    for name, frame in zip(
        [*names, "cache-5f0c.arrow"], [FRAME[:9], FRAME[9:], FRAME], strict=True
    ):
        save("d/train/x.feather", frame).rename(f"d/train/{name}")
    save("d/train/state.json", json.dumps({"_data_files": [{"filename": n} for n in names]}))
    save("d/dataset_dict.json", json.dumps({"splits": ["train"]}))
    assert_reads("d", IDS)
    save("d/dataset_dict.json", json.dumps({"splits": ["train", "test"]}))
    assert "the splits ['train', 'test']; name the folder" in refusal("d")
    assert_reads("d/train", IDS)
