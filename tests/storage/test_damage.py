import json
import os
import struct
from pathlib import Path

import container
import faiss
import numpy as np
import pytest
from storage_cases import build, load, run_python, saved, vectors

import faiss_tq

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="module", params=["IVF2,TQ2", "IVF2,TQ2_adaptive"], ids=["pages", "rows"])
def data(request):
    return saved(build(f"IDMap,{request.param},RFlat", n=12, d=4))


def test_checksums_are_crc32c(data):
    assert container.crc32c(b"123456789") == 0xE3069283  # the catalogued check value
    assert container.seal(container.take_apart(data), container.version_of(data)) == data


def ways_to_read(data, path):
    # In place, since emptying a file first makes some file systems sync it.
    with open(os.open(path, os.O_CREAT | os.O_WRONLY), "wb") as file:
        file.write(data)
        file.truncate()
    return (lambda: load(data), lambda: faiss.read_index(path), lambda: faiss_tq.verify(path))


def test_a_flipped_bit_in_any_byte_is_reported(data, path):
    for position in range(4, len(data)):
        damaged = bytearray(data)
        damaged[position] ^= 1 << position % 8
        for read in ways_to_read(damaged, path):
            with pytest.raises(RuntimeError, match="damaged: the checksum"):
                read()


def test_a_flipped_bit_in_the_magic_is_refused(data, path):
    for bit in range(32):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        for read in ways_to_read(damaged, path):
            with pytest.raises(RuntimeError, match="not recognized|not a TQ index"):
                read()


def test_truncation_at_any_byte_is_reported(data, path):
    for size in range(4, len(data)):
        for read in (
            *ways_to_read(data[:size], path),
            lambda: faiss.read_index(path, faiss.IO_FLAG_MMAP),
            lambda: faiss.read_index(path, faiss.IO_FLAG_MMAP_IFC),
        ):
            with pytest.raises(RuntimeError, match="truncated"):
                read()


def test_half_of_one_save_and_half_of_another_is_reported(index):
    old = saved(index)
    index.nprobe += 1
    new = saved(index)
    cut = next(end + 4 for tag, _, end in container.spans(new) if tag == "SETS")
    with pytest.raises(RuntimeError, match="checksum"):
        load(new[:cut] + old[cut:])


def test_newer_version_asks_for_an_upgrade(data, path):
    for read in ways_to_read(container.seal(container.take_apart(data), version=4), path):
        with pytest.raises(RuntimeError, match="format version 4.*Upgrade"):
            read()


def test_errors_name_the_file(data, path):
    with pytest.raises(RuntimeError, match="a.index.*No such file"):
        faiss_tq.verify(path)
    Path(path).write_bytes(data[:100])
    with pytest.raises(RuntimeError, match="cannot load .*a.index"):
        faiss.read_index(path)


def test_verify_does_not_vouch_for_a_stock_file(path):
    faiss.write_index(build("Flat"), path)
    with pytest.raises(RuntimeError, match="not a TQ index"):
        faiss_tq.verify(path)


READ_ALL_UNDER_A_CAP = """
    import json, resource, sys
    from pathlib import Path
    from storage_cases import faiss, load

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 32 * 2**20,) * 2)
    outcomes = {}
    for path in Path(sys.argv[1]).iterdir():
        for how, read in {
            "stream": lambda: load(path.read_bytes()),
            "file": lambda: faiss.read_index(str(path)),
            "mapped": lambda: faiss.read_index(str(path), faiss.IO_FLAG_MMAP_IFC),
        }.items():
            try:
                outcomes[f"{path.name} {how}"] = f"loaded {read().ntotal}"
            except Exception as error:
                outcomes[f"{path.name} {how}"] = repr(error)
    print(json.dumps(outcomes))
"""


def test_sizes_that_the_file_cannot_hold_allocate_nothing(data, tmp_path):
    sections, version = container.take_apart(data), container.version_of(data)
    files = {
        f"{tag}-{size}": container.seal(sections, version, {tag: size})
        for tag, _ in sections
        for size in (2**30, 2**64 - 1)
    }
    files["leaves"] = container.forge(data, "PLAN", 0, "<I", 2**32 - 1)
    files["d"] = container.forge(data, "CODC", 1, "<I", 2**32 - 1)
    files["nlist"] = container.forge(data, "SETS", 20, "<Q", 2**31 - 1)
    if version == 1:
        files["codes"] = container.forge(data, "LIST", 0, "<I", 2**32 - 1)
        long_list = container.take_apart(files["codes"])
        files["codes-and-ids"] = container.seal(long_list, claimed={"IDS.": 4 * (2**32 - 1)})
        old = (FIXTURES / "v1/adaptive.index").read_bytes()
        files["cells"] = container.forge(old, "CELL", 17, "<Q", 2**60)
    else:
        files["anchors"] = container.forge(data, "ANCH", 0, "<I", 2**32 - 1)
        files["lists"] = container.forge(data, "PLST", 1, "<I", 2**31 - 1)
        files["postings"] = container.forge(data, "PLST", 5, "<I", 2**32 - 1)
        files["rows"] = container.forge(data, "PLST", 5, "<2I", 2**30, 2**30)
        long_list = container.take_apart(files["rows"])
        size = 9 * (2**30 + 32)  # of postings in four dimensions, with the other list's block
        files["rows-and-postings"] = container.seal(long_list, version, {"POST": size})
        files["states"] = container.forge(data, "KEEP", 414, "<Q", 2**60)
    for name, contents in (files | {"sound": data}).items():
        (tmp_path / name).write_bytes(contents)

    result = run_python(READ_ALL_UNDER_A_CAP, tmp_path)
    assert result.returncode == 0, result.stderr
    outcomes = json.loads(result.stdout)
    assert len(outcomes) == 3 * (len(files) + 1)
    for case, outcome in outcomes.items():
        if case.startswith("sound"):
            assert outcome == "loaded 12"
        else:
            assert "truncated" in outcome or "inconsistent" in outcome, (case, outcome)


@pytest.mark.parametrize(
    ("description", "field", "cause"),
    [
        ("TQ4s", ("CODC", 0, "B", 3), "no known kind"),
        ("TQ4s", ("CODC", 5, "B", 8), "9 bits"),
        ("TQ4s", ("CODC", 6, "B", 2), "neither 0 nor 1"),
        ("TQ4s", ("CODC", 7, "B", 1), "stand-in"),
        ("TQ4s", ("CODC", 16, "<2H", 1, 1), "permutation"),
        ("TQ4s", ("SETS", 0, "<q", 41), "stand-in"),
        ("TQ4s", ("SETS", 10, "<f", np.nan), "cascade_margin"),
        ("TQ4s", ("SETS", 14, "<i", 7), "estimator"),
        ("TQ4s", ("LIST", 4, "B", 5), "4 nor 8"),
        ("TQ4s", ("IDS.", 0, "<I", 9), "not in order"),
        ("TQ4s", ("PAGE", 64 * 3, "<f", np.inf), "scalars"),
        ("IVF1,TQ4s", ("SETS", 20, "<Q", 2), "nlist"),
        ("IVF1,TQ4s", ("DMAP", 0, "B", 3), "direct map"),
        ("IVF1,TQ4s,RFlat", ("IDS.", 0, "<I", 40), "outside"),
        ("IDMap,IVF1,TQ4s", ("IDS.", 0, "<I", 40), "outside"),
        ("IVF4,TQ4s_adaptive", ("KEEP", 0, "<Q", 0), "out of range"),
        ("IVF4,TQ4s_adaptive", ("KEEP", 25, "B", 1), "no room for their spill"),
        ("IVF4,TQ4s_adaptive", ("KEEP", 26, "<f", np.nan), "shape"),
        ("IVF4,TQ4s_adaptive", ("COPY", 8, "<f", np.nan), "not finite"),
        ("IVF1,TQ4s", ("KIND", 0, "B", 2), "no known kind"),
        ("IVF2,TQ4s_spill2", ("KIND", 0, "B", 3), "no known kind"),
        ("IVF2,TQ4s_spill2", ("ANCH", 4, "<I", 2), "no origin"),
        ("IVF2,TQ4s_spill2", ("ANCH", 8, "<f", np.inf), "not finite"),
        ("IVF2,TQ4s_spill2", ("ANCH", 88, "B", 3), "does not suit"),
        ("IVF2,TQ4s_spill2", ("PLST", 0, "B", 5), "spill is out of range"),
        ("IVF2,TQ4s_spill2", ("PLST", 9, "<I", 41), "summary"),
        ("IVF2,TQ4s_spill2", ("PLST", 13, "<I", 2), "no anchor"),
        ("IVF2,TQ4s_spill2", ("PLST", 17, "<f", np.nan), "summary"),
        ("IVF2,TQ4s_spill2", ("POST", 64 * 7, "<2I", 0, 0), "not one of its row's"),
        ("IVF2,TQ4s_spill2", ("ROWS", 13, "<f", np.inf), "scalars"),
        ("IVF2,TQ4s_spill2", ("ROWS", 25, "<I", 2), "no anchor"),
        ("IVF2,TQ4s_spill2", ("RLST", 0, "<2I", 1, 0), "wrong vectors"),
        ("IVF2,TQ4s_spill2", ("MORE", 1, "B", 3), "no room for their spill"),
        ("IDMap,IVF2,TQ4s_spill2", ("RIDS", 0, "<q", 40), "outside"),
    ],
)
def test_right_checksums_do_not_excuse_wrong_contents(description, field, cause):
    index = faiss.index_factory(20, description)
    x = np.random.default_rng(0).random((40, 20), dtype=np.float32)
    if not index.is_trained:
        index.train(x)
    if "IDMap" in description:
        index.add_with_ids(x, np.arange(40))
    else:
        index.add(x)
    with pytest.raises(RuntimeError, match=f"inconsistent: .*{cause}"):
        load(container.forge(saved(index), *field))


@pytest.mark.parametrize(
    ("file", "field", "cause"),
    [
        ("v1/adaptive", ("CELL", 0, "<Q", 0), "out of range"),
        ("v1/adaptive", ("HELD", 8, "<f", np.nan), "not finite"),
        ("v2/spilled", ("MORE", 1, "B", 0), "spill is out of range"),
        ("v2/spilled", ("MORE", 1, "B", 5), "spill is out of range"),
        ("v2/spilled", ("MORE", 2, "B", 1), "not adaptive"),
        ("v2/migrants", ("MIGR", 0, "<I", 2**32 - 1), "more migrants than entries"),
        ("v2/migrants", ("MIGR", 0, "<2I", 1, 2**32 - 1), "no entry"),
        ("v2/migrants", ("MIGR", 0, "<3I", 1, 0, 2**32 - 1), "no anchor"),
        ("v2/migrants", ("MIGR", 0, "<3I3xf", 1, 0, 0, np.nan), "scalars"),
        *[
            (file, ("CALI", *field), cause)
            for file in ("v2/auto", "v3/auto")
            for field, cause in [
                ((0, "<d", 1), "recall_target"),
                ((0, "<d", np.nan), "recall_target"),
                ((24, "<d", np.nan), "calibration is out of range"),
                ((-4, "<f", np.inf), "inf"),
            ]
        ],
        # The trials of version 2 are skipped, so no value of theirs can do harm.
        ("v3/auto", ("CALI", 40, "<f", 0.001), "calibration is out of range"),
        ("v3/auto", ("CALI", 48, "<f", -1), "calibration is out of range"),
        ("v3/spilled", ("PLST", -4, "<I", 2**31), "latest"),
    ],
)
def test_nor_do_they_in_the_frozen_files(file, field, cause):
    data = (FIXTURES / f"{file}.index").read_bytes()
    with pytest.raises(RuntimeError, match=f"inconsistent: .*{cause}"):
        load(container.forge(data, *field))


@pytest.mark.parametrize("flags", [0, faiss.IO_FLAG_MMAP])
def test_a_guest_of_version_2_without_a_home_is_reported_on_opening(flags, path):
    sections = container.take_apart((FIXTURES / "v2/spilled.index").read_bytes())
    homes = dict(sections)["IDS."]  # The last are those of the guests.
    homes[:] = struct.pack("<I", 2**31) * (len(homes) // 4)
    Path(path).write_bytes(container.seal(sections, version=2))
    with pytest.raises(RuntimeError, match="a guest refers to no entry"):
        faiss.read_index(path, flags)


@pytest.mark.parametrize(
    ("field", "cause", "calls"),
    [
        (("POST", 64 * 7, "<I", 2**31), "a posting refers to no row", ["search", "save"]),
        (("ROWS", 25, "<I", 2**31), "a row refers to no anchor", ["search", "decode", "save"]),
        (("RLST", 0, "<I", 2**31), "a row refers to no list", ["remove", "save"]),
    ],
)
def test_a_wrong_number_in_rows_is_reported_on_loading_or_when_met(field, cause, calls, path):
    index = faiss.index_factory(20, "IVF2,TQ4s_spill2")
    index.train(vectors(40))
    index.add(vectors(40))
    Path(path).write_bytes(container.forge(saved(index), *field))
    with pytest.raises(RuntimeError, match=cause):
        faiss.read_index(path)
    mapped = faiss.read_index(path, faiss.IO_FLAG_MMAP)
    mapped.nprobe = 2
    ways = {
        "search": lambda: mapped.search(mapped.quantizer.reconstruct_n(), 40),
        "decode": lambda: mapped.reconstruct_n(0, 40),
        "remove": lambda: mapped.remove_ids(np.arange(40)),
        "save": lambda: saved(mapped),
    }
    for call in calls:
        with pytest.raises(RuntimeError, match=cause):
            ways[call]()
    assert mapped.ntotal == 40


def test_a_damaged_copy_in_a_mapped_file_is_neither_handed_out_nor_saved(path):
    index = faiss.index_factory(20, "IVFauto,TQ8")
    index.add(vectors(40))
    Path(path).write_bytes(container.forge(saved(index), "COPY", 0, "<f", np.nan))
    mapped = faiss.read_index(path, faiss.IO_FLAG_MMAP)
    for call in (lambda: mapped.reconstruct_n(0, 40), lambda: saved(mapped)):
        with pytest.raises(RuntimeError, match="a held vector is not finite"):
            call()


def test_missing_section_is_named(data):
    sections = [section for section in container.take_apart(data) if section[0] != "DMAP"]
    with pytest.raises(RuntimeError, match="where DMAP belongs"):
        load(container.seal(sections, container.version_of(data)))


def test_file_pins_the_rotation_whatever_the_seed():
    index = build("TQ4s", n=50)
    data = saved(index)
    assert struct.unpack_from("<Q", dict(container.take_apart(data))["CODC"], 8) == (1234,)
    twin = load(container.forge(data, "CODC", 8, "<Q", 99))
    assert twin.seed == 99
    np.testing.assert_array_equal(twin.reconstruct_n(0, 50), index.reconstruct_n(0, 50))
