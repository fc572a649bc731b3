"""Arrow, JSON, compressed text, word vectors and pandas's HDF5 give the same vectors and ids."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import re
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from reading import FRAME, IDS, ROWS, X, assert_reads, b64, jsonl, refusal, save

from faiss_tq.cli._inputs import delimited, dialects, json_values
from faiss_tq.cli.vectors import read_vectors

pytestmark = pytest.mark.usefixtures("small_batches")

LISTS = X.tolist()
RECORDS = FRAME.to_dict("records")
CODECS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


def arrow(new, table, **options):
    sink = pa.BufferOutputStream()
    with new(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=25)
    return sink.getvalue().to_pybytes()


def with_cells(cells):
    return FRAME.assign(embedding=cells)


def tagged(wrap):
    return jsonl(lambda i: RECORDS[i] | {"embedding": wrap(LISTS[i])})


def answers(i, count, encode):
    data = [{"index": j, "embedding": encode(X[i + j])} for j in reversed(range(count))]
    body = {"data": data, "usage": {"prompt_tokens": i, "total_tokens": i}}
    return {"id": f"job_{i}", "custom_id": f"r-{i}", "response": {"status_code": 200, "body": body}}


def words(names, header=True, end=""):
    rows = [" ".join(map(str, [name, *row])) + end for name, row in zip(names, LISTS, strict=True)]
    return "\n".join(["90 12"] * header + rows) + "\n"


TABLE = pa.Table.from_pandas(FRAME)
WORDS = ['"', "#", ",", "\xa0", "12", "a\x85b", "\x01", *(f"w{i}" for i in ROWS[7:])]
WORD2VEC = b"90 12\n" + b"".join(f"{w} ".encode() + X[i].tobytes() for i, w in enumerate(WORDS))

WITH_IDS = {
    "pandas.feather": FRAME,
    "file.arrow": arrow(pa.ipc.new_file, TABLE, compression="zstd"),
    "stream.arrow": arrow(pa.ipc.new_stream, TABLE),
    "array.json": json.dumps(RECORDS),
    "indented.json": json.dumps(RECORDS, indent=2),
    "indented-objects.json": "".join(json.dumps(record, indent=2) for record in RECORDS),
    "joined-arrays.json": json.dumps(RECORDS[:70]) + "\n\ufeff" + json.dumps(RECORDS[70:]),
    "under-a-name.json": json.dumps({"count": 90, "rows": RECORDS}),
    "side-by-side.json": json.dumps({"ids": IDS.tolist(), "embeddings": LISTS}),
    "rows-of-cells.json": jsonl(lambda i: [int(IDS[i]), "a text", LISTS[i]]),
    "bytes.parquet": with_cells([row.tobytes() for row in X]),
    "bytes.feather": with_cells([row.tobytes() for row in X]),
    "bytes.csv": with_cells([row.tobytes() for row in X]),
    "bytea.csv": with_cells([f"\\x{row.tobytes().hex()}" for row in X]),
    "duckdb.jsonl": with_cells(["".join(f"\\x{b:02X}" for b in row.tobytes()) for row in X]),
    "base64.csv": with_cells(list(map(b64, X))),
    "base64.jsonl": with_cells(list(map(b64, X))),
    "bars.csv": with_cells(["|".join(map(str, row)) for row in X]),
    "strings.parquet": with_cells(X.astype(str).tolist()),
    "elements.parquet": with_cells([[{"element": v} for v in row] for row in LISTS]),
    "dynamodb.json": tagged(lambda row: {"L": [{"N": str(v)} for v in row]}),
    "mongodb.json": tagged(lambda row: [{"$numberDouble": str(v)} for v in row]),
    "mongodb-vector.json": tagged(
        lambda row: {
            "$binary": {"base64": b64(np.frombuffer(b"'\0" + np.float32(row).tobytes(), "u1"))}
        }
    ),
    "firestore.json": tagged(lambda row: {"values": [{"doubleValue": v} for v in row]}),
    "node2vec.txt": words(IDS),
}
WITHOUT_IDS = {
    "matrix.json": json.dumps(LISTS, indent=1),
    "columns.jsonl": jsonl(lambda i: X[i, :, None].tolist()),
    "several.jsonl": jsonl(lambda i: answers(i, 3, np.ndarray.tolist), 3),
    "several-base64.jsonl": jsonl(lambda i: answers(i, 3, b64), 3),
    "one-then-several.jsonl": "".join(
        json.dumps(answers(i, 1 if i < 80 else 10, b64)) + "\n" for i in range(81)
    ),
    "several-lists.jsonl": jsonl(lambda i: {"embeddings": {"float": LISTS[i : i + 3]}}, 3),
    "several-bare.jsonl": jsonl(lambda i: LISTS[i : i + 3], 3),
    "fasttext.vec": words(WORDS, end=" "),
    "glove.txt": words(WORDS, header=False),
    "phrases.txt": words([*WORDS[:-1], "New York"]),
    "numbers-first.txt": words([*IDS[:-1], "word"]),
    "word2vec.bin": WORD2VEC,
    "word2vec.bin.gz": gzip.compress(WORD2VEC),
}


@pytest.mark.parametrize("name", [*WITH_IDS, *WITHOUT_IDS])
def test_a_file_gives_its_vectors_and_ids(name):
    assert_reads(save(name, (WITH_IDS | WITHOUT_IDS)[name]), IDS if name in WITH_IDS else ROWS)


@pytest.mark.parametrize("chunk", [4099, 4111, 5003])
def test_json_is_read_whole_wherever_a_chunk_ends(monkeypatch, chunk):
    monkeypatch.setattr(json_values, "_CHUNK", chunk)
    records = [record | {"text": 'é"😀' * 20, "more": [None, True, -np.inf]} for record in RECORDS]
    assert_reads(save("x.json", json.dumps(records, indent=1)), column="embedding")


@pytest.mark.parametrize("suffix", CODECS)
@pytest.mark.parametrize("name", ["base64.csv", "array.json", "node2vec.txt"])
def test_compressed_text_is_read_whole_or_refused(name, suffix):
    plain, compress = save(name, WITH_IDS[name]).read_bytes(), CODECS[suffix]
    assert_reads(save(f"{name}.{suffix}", compress(plain[:999]) + compress(plain[999:])))
    assert_reads(save(name, compress(plain)))
    assert "cut short or damaged" in refusal(save(name, compress(plain)[:-3]))


@pytest.mark.parametrize(
    ("name", "start", "repeated", "cause"),
    [
        ("x.csv.gz", b"", b"1,", "over 16,777,216 characters"),
        ("x.json.gz", b'[{"v": "', b"aa", "over 16,777,216 characters"),
        ("x.json.gz", b"", b"[[", "nested more than 32 deep"),
    ],
)
def test_the_limits_hold_after_decompression(name, start, repeated, cause):
    bomb = gzip.compress(start) + gzip.compress(repeated * 2**19) * 1000
    assert cause in refusal(save(name, bomb))


@pytest.mark.parametrize(("separator", "text"), [(" ", '"'), ("\t", '"a lone quote')])
def test_a_quote_that_is_never_closed_does_not_swallow_a_long_file(monkeypatch, separator, text):
    monkeypatch.setattr(dialects, "MAX_ROW_CHARACTERS", 2000)
    monkeypatch.setattr(delimited, "_HEAD_CHARACTERS", 2000)
    rows = [separator.join(map(str, [text if i == 8 else f"w{i}", *X[i]])) for i in ROWS]
    assert_reads(save("x.txt", "\n".join(rows)), ROWS)


def test_a_limit_does_not_mind_that_word_vectors_end_early():
    path = save("x.vec", words(WORDS).replace("90 12", "2000000 12"))
    np.testing.assert_allclose(read_vectors(path, limit=10), X[:10])


def tar():
    return tarfile.TarInfo("x.csv").tobuf() + bytes(1024)


def short(text):
    return text[: text.rindex("\n", 0, -1) + 1]


BAD_FILES = [
    ("x.vec", short(words(WORDS)), "promises 90 vectors, and it has 89"),
    ("x.tsv", short(words(ROWS)).replace(" ", "\t"), "promises 90 vectors, and it has 89"),
    ("x.bin", WORD2VEC.replace(b"90", b"91", 1), "promises 91 vectors, and it has 90"),
    ("x.bin", WORD2VEC[:-3], "cut short"),
    ("x.vec", words(WORDS) + f"w 0.5 {'0.5 ' * 12}", "row 90 (line 92) has 13 values"),
    ("x.vec", words(WORDS) + "w 0.5 0.5", "row 90 (line 92) has 2 values"),
    ("x.json", json.dumps(RECORDS)[:-1], "cut short"),
    ("x.json", json.dumps(RECORDS).replace("}, ", "} ", 1), "',' or ']' must follow"),
    ("x.json", "[]", "no vectors"),
    ("x.json", FRAME.to_json(orient="split"), 'orient="records"'),
    ("x.jsonl", WITHOUT_IDS["several.jsonl"] + '{"error": "busy"}', "(line 31) has no vector"),
    ("x.jsonl", jsonl(lambda i: {"embedding": LISTS[:3]}), "holds 3 lists"),
    ("x.parquet", with_cells([*map(bytes, X[:-1]), b"abcde"]), "row 89 has 5 bytes"),
    ("x.arrow", WITH_IDS["file.arrow"][:-9], "cut short"),
    ("x.arrow", WITH_IDS["stream.arrow"][:-99], "cut short"),
    ("x.parquet", WITH_IDS["file.arrow"], "rename it to end in .arrow"),
    ("x.parquet.gz", gzip.compress(FRAME.to_parquet()), "compressed with gzip"),
    ("x.npy.xz", CODECS["xz"](b"\x93NUMPY"), "compressed with xz"),
    ("x.csv.lz4", pa.compress(b"1,2", "lz4", asbytes=True), "LZ4"),
    ("x.tar.gz", gzip.compress(tar()), "tar archive"),
    ("x.pkl", pickle.dumps(X), "it is a pickle"),
    ("x.db", b"SQLite format 3\0", "SQLite database"),
    ("x.bin", (793712314).to_bytes(4, "little"), "fastText model"),
]


@pytest.mark.parametrize(
    ("name", "contents", "cause"), BAD_FILES, ids=[f"{n[2:]}: {c}" for n, _, c in BAD_FILES]
)
def test_what_is_not_read_is_refused_by_its_name(name, contents, cause):
    assert cause in refusal(save(name, contents))


@pytest.mark.parametrize("rows", [90, 30])
@pytest.mark.parametrize(
    ("name", "write"),
    [
        (
            "x.arrow",
            lambda frame, to: frame.to_feather(to, compression="uncompressed", chunksize=30),
        ),
        ("x.arrow", lambda frame, to: frame.to_feather(to, compression="zstd", chunksize=30)),
        ("x.parquet", lambda frame, to: frame.to_parquet(to, row_group_size=30)),
        ("x.parquet", lambda frame, to: frame.to_parquet(to, write_page_index=True)),
    ],
)
def test_files_that_were_joined_end_to_end_are_refused(name, write, rows):
    joined = io.BytesIO()
    for count in 90, rows:
        write(FRAME[:count], name)
        assert_reads(name, IDS[:count], X[:count])
        joined.write(Path(name).read_bytes())
    assert "several files joined" in refusal(save(name, joined.getvalue()))


@pytest.mark.parametrize("format", ["%.4f", "%.8e"])
@pytest.mark.parametrize(
    ("name", "header", "line"), [("x.vec", "90 12\n", "w {} \n"), ("x.txt", "", "{}\n")]
)
def test_text_that_is_cut_within_its_last_number_is_refused(name, header, line, format):
    rows = [[format % value for value in x] for x in X]
    whole = (header + "".join(line.format(" ".join(row)) for row in rows)).rstrip()
    assert_reads(save(name, whole), ROWS, np.array(rows, float))
    for lost in range(1, len(rows[-1][-1].lstrip("-"))):
        assert "cut short" in refusal(save(name, whole[:-lost]))


def test_a_whole_number_among_fractions_needs_no_line_break_at_the_end():
    vectors = X.astype(float).round(1)
    vectors[-1, -1] = 2
    lines = (",".join(f"{value:g}" for value in x) for x in vectors)
    assert_reads(save("x.csv", "\n".join(lines)), ROWS, vectors)


def test_numbers_of_any_length_need_no_line_break_at_the_end():
    vectors = X.astype(float).round(4)
    vectors[-1, -1] = 0.5
    assert_reads(save("x.csv", "\n".join(str(x)[1:-1] for x in vectors.tolist())), ROWS, vectors)


def test_an_arrow_file_whose_offsets_are_damaged_is_refused():
    offsets = np.arange(0, 12 * 26, 12, dtype="i4")
    damaged = np.where(offsets == 120, 2**30, offsets).astype("i4")
    contents = WITH_IDS["stream.arrow"].replace(offsets.tobytes(), damaged.tobytes())
    assert "damaged" in refusal(save("x.arrow", contents))


WIDE = pd.DataFrame(X).add_prefix("e").assign(id=IDS, score=0.5, text="a")


def test_a_dataframe_in_hdf5_is_read_by_its_columns():
    for frame, ids in (WIDE, IDS), (WIDE.set_index("id"), IDS), (pd.DataFrame(X), ROWS):
        frame.to_hdf("x.h5", key="df", mode="w")
        assert_reads("x.h5", ids)
    assert_reads("x.h5", ROWS, column="df/block0_values")
    assert_reads("x.h5", ROWS, X[:, 2:5], column="2..4")
    WIDE.to_hdf("x.h5", key="more")
    assert "'df', 'more'; choose one with --column" in refusal("x.h5")
    assert_reads("x.h5", column="more")


@pytest.mark.filterwarnings("ignore")  # pandas warns that it pickles
@pytest.mark.parametrize(
    ("frame", "options", "cause"),
    [
        (FRAME[["id", "embedding"]], {}, "in 'embedding', holds pickled"),
        (FRAME, {}, "could be 'page,tokens', 'embedding'"),
        (pd.DataFrame({"id": IDS, 0: LISTS}), {}, "holds pickled"),
        (WIDE, {"format": "table"}, "pandas table"),
        (pd.DataFrame(np.zeros((900, 12))), {"complib": "blosc", "complevel": 5}, "filter Blosc"),
    ],
)
def test_a_dataframe_in_hdf5_that_cannot_be_read_is_refused_by_its_cause(frame, options, cause):
    frame.to_hdf("x.h5", key="df", **options)
    assert cause in refusal("x.h5")
    with h5py.File("x.h5", "a") as file:
        file["train"] = X
    assert_reads("x.h5", ROWS)


@pytest.mark.filterwarnings("ignore")  # pandas warns that it pickles
def test_a_dataframe_whose_names_are_pickled_is_read_by_its_blocks():
    pd.DataFrame(X).assign(id=IDS).to_hdf("x.h5", key="df")
    message = refusal("x.h5")
    assert "pandas pickles column names" in message
    flags = re.search(r"`--column (\S+) --id-column (\S+)`", message)
    assert_reads("x.h5", column=flags[1], id_column=flags[2])
    pd.DataFrame(X).assign(text="a").to_hdf("x.h5", key="df", mode="w")
    assert_reads("x.h5", ROWS)


def test_arrow_streams_that_follow_one_another_are_all_read():
    def stream(frame):
        table, sink = pa.Table.from_pandas(frame), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return sink.getvalue().to_pybytes()

    first, second = stream(FRAME[:70]), stream(FRAME[70:])
    assert_reads(save("x.arrows", first + second))
    assert "cut short" in refusal(save("x.arrows", first + second[:-99]))
    assert "columns differ" in refusal(save("x.arrows", first + stream(FRAME[["embedding"]])))


@pytest.mark.parametrize(("after_word", "between"), ["\t ", "\t\t", "\t,"])
def test_word_vectors_are_counted_whatever_follows_the_word(after_word, between):
    lines = "".join(f"w{i}{after_word}{between.join(map(str, X[i]))}\n" for i in ROWS)
    assert_reads(save("x.vec", f"90 12\n{lines}"), ROWS)
    assert "promises 91 vectors" in refusal(save("x.vec", f"91 12\n{lines}"))


@pytest.mark.parametrize("name", ["x.parquet", "x.feather"])
def test_each_embedding_in_a_list_of_structs_is_a_row(name):
    def answers(field):
        items = [{"index": i % 3, "id": IDS[i], field: X[i].tolist()} for i in ROWS]
        data = [items[i : i + 3][::-1] for i in ROWS[::3]]
        return pd.DataFrame({"status": 200, "tokens": ROWS[:30] % 7, "data": data})

    for column in None, "data", "data.embedding":
        assert_reads(save(name, answers("embedding")), column=column)
    assert "'data'; choose with --column" in refusal(save(name, answers("v")))
    assert_reads(name, column="data.v")
    own = answers("embedding").assign(embedding=X[:30].tolist())
    assert_reads(save(name, own), ROWS[:30], X[:30])


def test_the_default_json_of_pandas_is_a_table():
    wide = pd.DataFrame(X).add_prefix("e").assign(id=IDS)
    for frame in FRAME, wide, FRAME.set_axis(ROWS[::-1] * 2):
        assert_reads(save("x.json", frame.to_json()))
    assert_reads(save("x.json", FRAME.to_json(orient="table")))
    by_label = save("x.json", FRAME.set_index("id").to_json())
    assert_reads(by_label, id_column="index")
    assert 'orient="records"' in refusal(save("x.json", pd.DataFrame(X).to_json()))


@pytest.mark.parametrize("first", [0, 3, 70])
def test_a_word_of_glove_may_be_any_text_wherever_it_stands(first):
    tokens = [f"w{i}" for i in ROWS]
    odd = [". . .", '"', ",", "at a@b.org", "2010", "1,000", "-0.5", "#", "nan", "\x85", "[1", "|"]
    tokens[first : first + len(odd)] = odd
    lines = [" ".join(map(str, [word, *row])) for word, row in zip(tokens, X, strict=True)]
    assert_reads(save("x.txt", "\n".join(lines)), ROWS)
    assert_reads(save("x.vec", "\n".join(["90 12", *lines])), ROWS)
