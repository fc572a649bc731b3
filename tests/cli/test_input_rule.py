"""A column is taken for the vectors or the ids only if nothing else in the file could be them."""

import json
import pickle
import re

import h5py
import ml_dtypes
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from reading import COUNTERS, FRAME, IDS, ROWS, X, assert_reads, b64, jsonl, refusal, save, source

from faiss_tq.cli.vectors import read_vectors

pytestmark = pytest.mark.usefixtures("small_batches")

BESIDE = FRAME.drop(columns="embedding")
TABLES = ["x.parquet", "x.feather", "x.csv", "x.jsonl"]

UNREAD = {
    "float16": [b64(row.astype("f2")) for row in X],
    "colons": [":".join(map(str, row)) for row in X],
    "json text": [json.dumps({"values": row}) for row in X.tolist()],
    "objects": [[{"at": i, "weight": v} for i, v in enumerate(row)] for row in X.tolist()],
    "null at first": [None] * 70 + [str(row) for row in X[70:].tolist()],
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("form", UNREAD)
def test_counters_are_no_vectors_while_something_else_lies_unread(name, form):
    path = save(name, BESIDE.assign(output=UNREAD[form]))
    assert "could be 'page,tokens', 'output'; choose with --column" in refusal(path)
    assert_reads(path, vectors=BESIDE[["page", "tokens"]], column="page,tokens")


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("cell", ["vectors/7.npy", None])
def test_a_column_named_like_an_embedding_stops_the_counters(name, cell):
    path = save(name, BESIDE.assign(textEmbedding=cell))
    assert "could be 'page,tokens', 'textEmbedding'" in refusal(path)


def test_a_field_that_the_first_rows_lack_is_seen_when_it_comes():
    for other in {"a": 1, "b": 2}, {"box": [0.5, 1, 2, 3]}, {"scores": [0.5] * 9}:
        rows = jsonl(lambda i, other=other: other | ({"v": X[i].tolist()} if i > 80 else {}))
        assert "row 81 (line 82) may have a vector in 'v'" in refusal(save("x.jsonl", rows))


def test_token_ids_put_counters_in_doubt_and_are_not_taken_unasked():
    frame = BESIDE.assign(input_ids=[[101, 7, 102]] * len(X))
    assert "could be 'page,tokens', 'input_ids'" in refusal(save("x.parquet", frame))
    assert "no column holds" in refusal(save("x.parquet", frame[["id", "input_ids"]]))


def test_the_numbers_of_different_objects_are_not_one_vector():
    rows = jsonl(lambda i: {"response": {"status": 400}, "usage": {"in": i % 5, "all": i % 7}})
    assert "could be 'response.status', 'usage.in,usage.all'" in refusal(save("x.jsonl", rows))


@pytest.mark.parametrize("name", TABLES)
def test_a_box_is_not_taken_in_silence_beside_many_measures(name):
    frame = pd.DataFrame(X, columns=list("abcdefghijkl")).assign(box=X[:, :4].tolist())
    assert "could be 'box', 'a,b,c" in refusal(save(name, frame))


@pytest.mark.parametrize("kind", ["f2", "f8", ">f4", "i1", "<i4", ml_dtypes.bfloat16])
@pytest.mark.parametrize(
    "vectors", [20 * X, np.round(20 * X), np.sign(X)], ids=["long", "short numbers", "signs"]
)
def test_bytes_of_another_type_are_never_read_as_float32(kind, vectors):
    frame = FRAME.assign(embedding=[row.tobytes() for row in vectors.astype(kind)])
    cause = refusal(save("x.parquet", frame), column="embedding")
    assert "do not look like little-endian float32" in cause


@pytest.mark.parametrize(
    "pack", [pickle.dumps, lambda row: np.int32(len(row)).tobytes() + row.tobytes()]
)
def test_bytes_with_a_header_are_never_read_as_float32(pack):
    frame = FRAME[["id"]].assign(embedding=list(map(pack, X)))
    assert "do not look like little-endian float32" in refusal(save("x.parquet", frame))


@pytest.mark.parametrize(
    "vectors",
    [X / 1000, np.round(X * 256) / 256, np.round(np.abs(X) * 40), X.astype("f2"), X.clip(0)]
    + [np.sign(X), np.sign(X) / 12**0.5],
    ids=["small", "short", "whole", "widened", "half zeros", "signs", "unit signs"],
)
def test_bytes_of_float32_are_read_whatever_the_values(vectors):
    frame = FRAME.assign(embedding=[row.tobytes() for row in vectors.astype("f4")])
    assert_reads(save("x.parquet", frame), vectors=vectors)


HARMLESS = {
    "image": [b64(np.random.default_rng(i).integers(256, size=99 + i, dtype="u1")) for i in ROWS],
    "tags": [["a", "b"][: i % 3] for i in ROWS],
    "postcodes": [["12345", "99999"][: 1 + i % 2] for i in ROWS],
    "years": [["2020", "2021"]] * len(X),
    "entities": [[{"span": [1, 5]}, {"span": [7, 9]}]] * len(X),
    "categories": [f"{i}|{i + 1}" for i in ROWS],
    "embedding_model": "text-embedding-3-small",
    "has_embedding": True,
    "embedding_error": None,
}


@pytest.mark.parametrize("name", ["x.parquet", "x.jsonl"])
def test_what_cannot_be_the_vectors_leaves_no_doubt(name):
    wide = pd.DataFrame(X).add_prefix("dim_").assign(id=IDS)
    for frame in FRAME, FRAME.rename(columns={"embedding": "v"}), wide:
        assert_reads(save(name, frame.assign(**HARMLESS)))


def test_another_separator_in_one_cell_does_not_split_the_table():
    wide = pd.DataFrame({"id": IDS, "tags": HARMLESS["categories"]}).join(
        pd.DataFrame(X).add_prefix("e")
    )
    assert_reads(save("x.csv", wide))
    grouped = pd.DataFrame(X, [f"{i:,}" for i in IDS]).to_csv(header=False, sep="\t")
    assert "has '1," in refusal(save("x.tsv", grouped))


def headerless(cell, separator, at=0):
    frame = pd.DataFrame(X)
    frame.insert(at, "cell", [cell(i) for i in ROWS])
    return save("x.csv", frame.to_csv(header=False, index=False, sep=separator))


@pytest.mark.parametrize("at", [0, 12])
def test_with_no_header_a_piece_of_a_cell_is_never_a_coordinate(at):
    for cell, separator in ("5|6", ","), ("5;6", ","), ("5|6", ";"), ("4.5|6.5", ","):
        path = headerless(lambda _, cell=cell: cell, separator, at)
        assert "may be separated by" in refusal(path)
    assert_reads(headerless(lambda i: f"{i} of {i % 7}", ",", at), ROWS)
    assert_reads(headerless(lambda i: f"{i % 5}.5 or {i % 3}.5", ",", at), ROWS)
    assert_reads(headerless(lambda i: f"{i}|{i % 7}", "\t", at), ROWS)
    assert_reads(headerless(lambda i: "|".join("567"[: 2 + i % 2]), ",", at), ROWS)


def test_a_list_that_starts_with_a_whole_number_is_kept_by_a_header_or_by_quotes():
    vectors = np.c_[ROWS % 7, X]
    lists = [f"{i % 7},{','.join(map(str, X[i]))}" for i in ROWS]
    bare, in_quotes = (
        "".join(f"{i}|{quote}{cell}{quote}\n" for i, cell in zip(IDS, lists, strict=True))
        for quote in ("", '"')
    )
    assert_reads(save("x.csv", "id|v\n" + bare), vectors=vectors)
    assert_reads(save("x.csv", in_quotes), vectors=vectors)


@pytest.mark.parametrize("name", TABLES)
def test_images_and_tokens_put_no_short_list_in_doubt(name):
    frame = FRAME[["id"]].assign(position=X[:, :3].tolist(), track="4uLU6hMCjMI75M1A2tKUQC")
    assert_reads(save(name, frame.assign(image=HARMLESS["image"])), vectors=X[:, :3])
    doubt = refusal(save(name, frame.assign(output=UNREAD["float16"])))
    assert "could be 'position', 'output'" in doubt


@pytest.mark.parametrize("name", ["x.parquet", "x.csv"])
@pytest.mark.parametrize(
    ("spelling", "first"),
    [("column{:02}", 0), ("column_{}", 1), ("f{}", 0), ("_c{}", 0), ("V{}", 1)],
)
def test_names_that_a_tool_made_up_are_no_header(name, spelling, first):
    def renamed(frame):
        return frame.set_axis([spelling.format(first + i) for i in range(frame.shape[1])], axis=1)

    assert_reads(save(name, renamed(pd.DataFrame(X, IDS).reset_index())))
    assert_reads(save(name, renamed(pd.DataFrame(X))), ROWS)
    assert_reads(save(name, renamed(FRAME[["id", "embedding"]])))
    assert "may be ids or labels" in refusal(
        save(name, renamed(pd.DataFrame(X).assign(y=ROWS % 3)))
    )


def test_ids_under_a_name_like_a_coordinate_are_asked_about():
    path = save("x.csv", pd.DataFrame(np.c_[IDS, X]).add_prefix("attr"))
    assert "`--column attr1..attr12` to leave it out" in refusal(path)
    path = save("x.csv", pd.DataFrame(np.c_[IDS, X]).add_prefix("f").assign(id=ROWS))
    assert "`--column f1..f12` to leave it out" in refusal(path)


def without_a_header(form, matrix, stem="x"):
    if form == "csv":
        return save(f"{stem}.csv", pd.DataFrame(matrix).to_csv(header=False, index=False))
    if form == "json":
        return save(f"{stem}.json", json.dumps(matrix.tolist()))
    return save(f"{stem}.parquet", pd.DataFrame(matrix).add_prefix("column").assign(filename="a"))


@pytest.mark.parametrize("form", ["csv", "json", "parquet"])
def test_ids_and_labels_are_no_coordinates_in_any_table_without_a_header(form):
    assert_reads(without_a_header(form, np.c_[IDS, X]))
    for labels in ROWS % 3, 5000 + ROWS // 4, ROWS // 70:
        for matrix in np.c_[labels, X], np.c_[X, labels]:
            path = without_a_header(form, matrix)
            leave_out, keep = re.findall(r"`--column (\S+)`", refusal(path))
            assert_reads(path, ROWS, column=leave_out)
            assert_reads(path, ROWS, matrix, column=keep)
    for coordinate in np.ones(90), np.r_[np.zeros(70), np.ones(19), 0.5]:
        matrix = np.c_[X, coordinate]
        assert_reads(without_a_header(form, matrix), ROWS, matrix)


UNIT = X / np.linalg.norm(X, axis=1, keepdims=True)
SCORES = np.random.default_rng(1).random(90)


@pytest.mark.parametrize("form", ["csv", "json", "parquet"])
@pytest.mark.parametrize(
    ("before", "vectors", "after"),
    [
        ([], X, [1.7e9 + 1e6 * SCORES]),
        ([100 * SCORES, 52 + SCORES], X, [-100 * SCORES]),
        ([SCORES], UNIT, []),
        ([np.ones(90)], UNIT.round(4), [SCORES]),
    ],
)
def test_an_end_that_may_be_a_score_is_read_with_a_caution(form, before, vectors, after):
    matrix = np.column_stack([*before, vectors, *after])
    path = without_a_header(form, matrix)
    assert_reads(path, ROWS, matrix)
    with pytest.warns(UserWarning, match="unlike the others"):
        read_vectors(path)
    leave_out, keep = re.findall(r"`--column (\S+)`", *source(path).cautions())
    assert_reads(path, ROWS, vectors, column=leave_out)
    assert source(path, column=keep).cautions() == []


@pytest.mark.parametrize("form", ["csv", "json", "parquet"])
def test_a_constant_year_is_no_coordinate(form):
    path = without_a_header(form, np.c_[IDS, np.full(90, 2024), X])
    leave_out, _ = re.findall(r"`--column (\S+)`", refusal(path))
    assert_reads(path, ROWS, column=leave_out)


@pytest.mark.parametrize("d", [9, 64, 1500])
def test_uneven_coordinates_are_not_taken_for_scores(d):
    x = np.random.default_rng(d).normal(size=(90, d))
    falling, padded = x / np.arange(1, d + 1), np.c_[x[:, 1:], np.zeros(90)]
    one_hot = np.c_[x[:, 0], np.eye(d)[ROWS % 8], x[:, 1]]
    for matrix in x, x + 100, falling, falling[:, ::-1], padded, one_hot:
        unit = (matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).round(4)
        for vectors in matrix, unit:
            assert source(without_a_header("parquet", vectors)).cautions() == []


@pytest.mark.parametrize("form", ["csv", "json", "parquet"])
def test_an_end_that_is_constant_in_one_part_is_judged_by_all_parts(form):
    for last, folder in (np.ones(50), "labels"), (X[40:, 0], "values"):
        matrix = np.c_[X, np.r_[np.zeros(40), last]]
        without_a_header(form, matrix[:40], f"{folder}/0")
        without_a_header(form, matrix[40:], f"{folder}/1")
    assert "may be ids or labels" in refusal("labels")
    assert_reads("values", ROWS, matrix)


@pytest.mark.parametrize("name", TABLES)
def test_a_null_column_named_like_an_embedding_stops_a_long_list_only_once_it_fills(name):
    frame = FRAME.rename(columns={"embedding": "values"})
    assert_reads(save(name, frame.assign(sparse_vector=None)))
    late = frame.assign(embedding=[None] * 70 + [b64(row) for row in X[70:]])
    assert "could be 'values', 'embedding'" in refusal(save(name, late))


@pytest.mark.parametrize("name", ["x.parquet", "x.jsonl"])
def test_digits_as_text_are_vectors_under_such_a_name_or_with_nothing_else(name):
    whole = np.round(np.abs(X) * 40).astype(int)
    texts = whole.astype(str).tolist()
    assert_reads(save(name, FRAME.assign(years=texts)))
    assert_reads(save(name, FRAME.assign(embedding=texts)), vectors=whole)
    assert_reads(save(name, FRAME[["id"]].assign(v=texts)), vectors=whole)
    assert "could be 'page,tokens', 'zip'" in refusal(save(name, BESIDE.assign(zip=[["1"]] * 90)))


@pytest.mark.parametrize("name", ["id", "doc_ids", "chunkIds"])
def test_a_list_of_ids_goes_with_a_list_of_embeddings(name):
    def line(i):
        return {name: IDS[i : i + 3].tolist(), "embeddings": X[i : i + 3].tolist()}

    assert_reads(save("x.jsonl", jsonl(line, 3)))


def test_the_ids_of_other_things_are_taken_only_if_named():
    authors = [[{"id": int(i)}] for i in IDS]
    for frame in FRAME[["embedding"]], pd.DataFrame(X).add_prefix("e"):
        path = save("x.jsonl", frame.assign(authors=authors))
        assert_reads(path, ROWS)
        assert_reads(path, id_column="authors.id")
        assert_reads(save("x.jsonl", frame.assign(authors=authors, doc_id=IDS + 1)), IDS + 1)


def test_the_reason_for_row_numbers_is_true():
    origin = source(save("x.jsonl", FRAME.rename(columns={"id": "key"}))).origin
    assert origin.why_no_ids == "the input has no id column (--id-column could name 'key')"
    assert origin.text_ids is None
    path = save("x.json", json.dumps({"ids": IDS[1:].tolist(), "embeddings": X.tolist()}))
    assert "do not have one id for each vector" in source(path).origin.why_no_ids


@pytest.mark.parametrize("name", TABLES)
def test_a_text_id_does_not_hide_a_usable_one(name):
    frame = FRAME.assign(id=[f"job_{i}" for i in ROWS], custom_id=IDS.astype(str))
    assert_reads(save(name, frame))
    assert "ids could be 'custom_id', 'doc_id'" in refusal(save(name, frame.assign(doc_id=ROWS)))


def test_beside_a_text_id_a_column_that_repeats_late_is_no_ids():
    path = save("x.csv", FRAME.assign(id=[f"job_{i}" for i in ROWS], user_id=ROWS % 80))
    assert_reads(path, ROWS)
    assert "'user_id' cannot serve, as row 80" in source(path).origin.why_no_ids


@pytest.mark.parametrize(
    ("ids", "taken"),
    [("docs/ids", True), ("ids", True), ("docs/meta/ids", True), ("users/ids", False)],
)
def test_ids_come_from_the_group_of_the_vectors(ids, taken):
    with h5py.File("x.h5", "w") as file:
        file["docs/embeddings"], file[ids], file["shops/ids"] = X, IDS, ROWS + 5
    assert_reads("x.h5", IDS if taken else ROWS)
    assert_reads("x.h5", id_column=ids)


@pytest.mark.parametrize(
    ("ids", "other"),
    [
        ("a/b/ids", "ids"),
        ("a/b/meta/id", "id"),
        ("a/ids", "ids"),
        ("a/b/id", "a/b/doc_id"),
    ],
)
def test_the_nearest_array_named_id_goes_before_the_others(ids, other):
    with h5py.File("x.h5", "w") as file:
        file["a/b/emb"], file[ids], file[other] = X, IDS, ROWS + 5
    assert_reads("x.h5")


def test_outer_ids_do_not_go_before_the_candidates_of_the_own_group():
    with h5py.File("x.h5", "w") as file:
        file["docs/emb"], file["docs/doc_id"], file["ids"] = X, IDS, ROWS + 5
    assert "ids could be 'docs/doc_id', 'ids'" in refusal("x.h5")


@pytest.mark.parametrize(
    ("ours", "theirs", "their_ids"),
    [("train", "test", "test_ids"), ("image_emb", "text_emb", "text_ids")]
    + [("docs", "queries", "query_id"), ("X_train", "X_test", "id_test")],
)
def test_the_ids_of_another_matrix_are_passed_over(ours, theirs, their_ids):
    np.savez("x.npz", **{ours: X, theirs: X, their_ids: IDS})
    assert_reads("x.npz", ROWS, column=ours)
    assert "named after another matrix" in source("x.npz", column=ours).origin.why_no_ids
    assert_reads("x.npz", column=theirs)
    assert_reads("x.npz", column=ours, id_column=their_ids)


def test_a_matrix_is_not_taken_while_the_embeddings_lie_unread_beside_it():
    ragged = np.empty(len(X), object)
    ragged[:] = list(X)
    np.savez("x.npz", boxes=X[:, :4], embeddings=ragged)
    assert "could be 'boxes', 'embeddings'" in refusal("x.npz")
    np.savez("x.npz", counters=BESIDE.to_numpy(), output=list(map(b64, X)))
    assert "could be 'counters', 'output'" in refusal("x.npz")
    with h5py.File("x.h5", "w") as file:
        file["pages"] = COUNTERS["page"][:, None]
        file.create_dataset("rows", data=ragged, dtype=h5py.vlen_dtype("f4"))
    assert "could be 'pages', 'rows'" in refusal("x.h5")


SPARK = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)


def spark(row, sparse):
    if not sparse:
        return {"type": 1, "values": row.tolist()}
    return {"type": 0, "size": len(row), "indices": [1, 5], "values": row[[1, 5]].tolist()}


@pytest.mark.parametrize("column", [None, "features", "features.values"])
@pytest.mark.parametrize("sparse", [ROWS < 0, ROWS >= 0, ROWS == 80], ids=["none", "all", "one"])
def test_a_spark_vector_is_read_at_its_full_size(sparse, column):
    cells = list(map(spark, X, sparse))
    expected = np.where(sparse[:, None] & ~np.isin(np.arange(12), [1, 5]), 0, X)
    texts = [f"(12,[1,5],{c['values']})" if "size" in c else str(c["values"]) for c in cells]
    files = {
        "x.parquet": pa.table({"id": IDS, "features": pa.array(cells, SPARK)}),
        "x.json": jsonl(lambda i: {"id": int(IDS[i]), "features": cells[i]}),
    }
    for name, contents in files.items():
        assert_reads(save(name, contents), vectors=expected, column=column)
    assert_reads(save("x.csv", FRAME.assign(embedding=texts)), vectors=expected)
    printed = [
        f"SparseVector(12, {dict(zip(c['indices'], c['values'], strict=True))})"
        if "size" in c
        else f"DenseVector({c['values']})"
        for c in cells
    ]
    assert_reads(save("x.csv", BESIDE.assign(features=printed)), vectors=expected)


@pytest.mark.parametrize("cell", ["{1:0.5,3:0.25}/16", "SparseVector(16, [1], [0.5])"])
def test_a_sparse_vector_in_a_form_that_is_not_read_stops_the_counters(cell):
    assert "could be 'page,tokens', 'v'" in refusal(save("x.csv", BESIDE.assign(v=cell)))


@pytest.mark.parametrize("name", ["x.parquet", "x.jsonl"])
@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"indices": [1, 5]}, "with no size"),
        ({"indices": [1, 5], "size": 5}, "do not fit"),
        ({"indices": [1, 1], "size": 5}, "do not fit"),
        ({"indices": [1, 5], "size": 2**30}, "with no size from 1 to"),
    ],
)
def test_a_sparse_vector_that_cannot_be_filled_in_is_refused(name, fields, cause):
    frame = FRAME.assign(embedding=[fields | {"values": [0.5, 0.25]}] * len(X))
    assert cause in refusal(save(name, frame), column="embedding.values")
