"""Codes that stay on disk: mapped files and FAISS's on-disk lists."""

import gc
import os
import shutil
from pathlib import Path

import container
import faiss
import numpy as np
import pytest
from storage_cases import IP, L2, assert_same_results, build, drifted, load, saved, vectors

import faiss_tq

either_flag = pytest.mark.parametrize("flags", [faiss.IO_FLAG_MMAP, faiss.IO_FLAG_MMAP_IFC])


def flip_in_place(path, tag, offset):
    start = next(
        start for name, start, _ in container.spans(Path(path).read_bytes()) if name == tag
    )
    with open(path, "r+b") as file:
        file.seek(start + offset)
        byte = file.read(1)[0]
        file.seek(start + offset)
        file.write(bytes([byte ^ 1]))


@either_flag
@pytest.mark.parametrize(
    ("description", "tag"),
    [
        ("TQ4s", "PAGE"),
        ("IVF8,TQ4s", "PAGE"),
        ("IVF8,TQ4s_adaptive", "POST"),
        ("IVF8,TQ4s_adaptive", "ROWS"),
        ("IVF8,TQ4s_adaptive", "COPY"),
        ("IVF8,TQ4s_spill2", "RIDS"),
    ],
)
def test_mapped_codes_are_the_bytes_of_the_file(description, tag, flags, path):
    faiss.write_index(
        drifted(description, L2) if "adaptive" in description else build(description), path
    )
    mapped = faiss.read_index(path, flags)
    before = saved(mapped)
    flip_in_place(path, tag, 0)
    assert saved(mapped) != before


@either_flag
@pytest.mark.parametrize(
    ("description", "version", "tag"),
    [("IVF8,TQ4s", 1, "PAGE")]
    + [("IVF8,TQ4s_spill2", 3, tag) for tag in ("POST", "ROWS", "RIDS", "RLST")],
)
def test_opening_reads_no_codes_and_verify_reads_them_all(description, version, tag, flags, path):
    index = build(description)
    faiss.write_index(index, path)
    assert faiss_tq.verify(path) == version
    flip_in_place(path, tag, 5000)
    assert faiss.read_index(path, flags).ntotal == index.ntotal
    with pytest.raises(RuntimeError, match="checksum"):
        faiss_tq.verify(path)


@either_flag
def test_mapped_index_has_the_lists_of_the_fast_path(index, flags, path):
    faiss.write_index(index, path)
    mapped = faiss.read_index(path, flags)
    assert type(faiss.downcast_InvertedLists(mapped.invlists)).__name__ == "TQInvertedLists"


@either_flag
def test_changes_to_a_mapped_index_leave_the_file_alone(index, flags, path):
    faiss.write_index(index, path)
    before = Path(path).read_bytes()
    mapped = faiss.read_index(path, flags)
    for each in (index, mapped):
        each.add(vectors(10, seed=2))
        each.refresh(nlist=5)
    assert_same_results(mapped, index)
    assert Path(path).read_bytes() == before


@either_flag
@pytest.mark.parametrize("metric", [L2, IP])
@pytest.mark.parametrize(
    "description", ["IVF8,TQ8_spill2", "IVF8,TQ4s_adaptive", "IVFauto,TQ8", "IDMap2,IVFauto,TQ8"]
)
def test_mapped_rows_stay_mapped_through_writes_and_answer_as_copied_ones(
    description, metric, flags, path
):
    index = build(description, metric, n=2000)
    faiss.extract_index_ivf(index).refresh()  # Lets the exact copies go.
    faiss.write_index(index, path)
    mapped, copied = faiss.read_index(path, flags), faiss.read_index(path)
    wrapped = description.startswith("IDMap")
    ids = faiss.vector_to_array(index.id_map) if wrapped else np.arange(2000)
    for each in () if wrapped else (mapped, copied):
        each.set_direct_map_type(faiss.DirectMap.Hashtable)
    for step in range(6):
        x, first = vectors(300, seed=step + 2) + np.float32(step / 4), 150 * step
        for each in mapped, copied:
            each.add_with_ids(x, 10_000 + 300 * step + np.arange(300))
            assert each.remove_ids(ids[first : first + 100]) == 100
            if not wrapped:
                each.update_vectors(ids[first + 100 : first + 150], -x[:50])
        assert_same_results(mapped, copied)

    # The rows that are left are still read from the file, so a change to it shows.
    kept = ids[1000:]
    before = mapped.reconstruct_batch(kept)
    np.testing.assert_array_equal(before, copied.reconstruct_batch(kept))
    assert_same_results(load(saved(mapped)), copied)
    sections = dict(container.take_apart(Path(path).read_bytes()))
    slot = np.frombuffer(sections["RIDS"], "<i8").tolist().index(1000)
    flip_in_place(path, "ROWS", slot * (len(sections["ROWS"]) - 128) // 2000)
    assert np.flatnonzero((mapped.reconstruct_batch(kept) != before).any(axis=1)).tolist() == [0]


@either_flag
def test_mapped_index_outlives_its_file_and_then_lets_go(index, flags, path):
    faiss.write_index(index, path)
    mapped = faiss.read_index(path, flags)
    faiss.write_index(mapped, path)
    faiss.write_index(build("TQ1"), path)
    os.remove(path)
    assert_same_results(mapped, index)
    assert path in Path("/proc/self/maps").read_text()
    del mapped
    gc.collect()
    assert path not in Path("/proc/self/maps").read_text()


@pytest.fixture(scope="module")
def refined():
    return build("IVF8,TQ2,RFlat", n=2500, d=128)


def test_large_raw_vectors_stay_mapped_and_refuse_changes(refined, path):
    faiss.write_index(refined, path)
    mapped = faiss.read_index(path, faiss.IO_FLAG_MMAP_IFC)
    assert not faiss.downcast_index(mapped.refine_index).codes.is_owned
    for change in (lambda: mapped.add(vectors(1, d=128)), mapped.reset):
        with pytest.raises(RuntimeError, match="IO_FLAG_MMAP_IFC"):
            change()
    assert_same_results(mapped, refined)
    twin = faiss.clone_index(mapped)
    twin.add(vectors(1, d=128))
    assert twin.ntotal == 2501


def test_structure_around_mapped_raw_vectors_is_still_verified(refined, path):
    faiss.write_index(refined, path)
    flip_in_place(path, "TREE", 500_000)
    assert faiss.read_index(path, faiss.IO_FLAG_MMAP_IFC).ntotal == 2500
    flip_in_place(path, "TREE", 12)
    with pytest.raises(RuntimeError, match="checksum"):
        faiss.read_index(path, faiss.IO_FLAG_MMAP_IFC)


@pytest.mark.parametrize("description", ["IVF8,SQ8", "IVF8,TQ4s"])
def test_flags_that_cannot_be_met_raise_as_in_faiss(description, path):
    index = build(description)
    faiss.write_index(index, path)
    with pytest.raises(RuntimeError, match="(?i)mmap"):
        load(saved(index), faiss.IO_FLAG_MMAP)
    with pytest.raises(RuntimeError):
        faiss.read_index(path, faiss.IO_FLAG_SKIP_IVF_DATA)
    assert_same_results(load(saved(index), faiss.IO_FLAG_MMAP_IFC), index)


def with_lists(index, lists):
    """A copy of the index that keeps its codes in `lists`."""
    twin = faiss.clone_index(index)
    lists.merge_from(twin.invlists, 0)
    twin.replace_invlists(lists, True)
    lists.this.disown()
    return twin


@pytest.fixture
def on_disk(index, tmp_path):
    index.make_direct_map()
    data = str(tmp_path / "a.ivfdata")
    return with_lists(index, faiss.OnDiskInvertedLists(index.nlist, index.code_size, data))


def test_array_lists_are_saved_as_pages(index):
    arrays = with_lists(index, faiss.ArrayInvertedLists(index.nlist, index.code_size))
    assert saved(arrays) == saved(index)


def test_on_disk_lists_stay_in_their_own_file(index, on_disk, path):
    faiss.write_index(on_disk, path)
    twin = faiss.read_index(path, faiss.IO_FLAG_READ_ONLY)
    lists = faiss.downcast_InvertedLists(twin.invlists)
    assert lists.read_only and lists.filename.endswith("a.ivfdata")
    assert_same_results(twin, index)
    np.testing.assert_array_equal(twin.reconstruct(77), index.reconstruct(77))


def test_on_disk_lists_can_move_with_their_index(index, on_disk, tmp_path):
    moved = tmp_path / "moved"
    moved.mkdir()
    path = str(moved / "a.index")
    faiss.write_index(on_disk, path)
    shutil.move(tmp_path / "a.ivfdata", moved)
    with pytest.raises(RuntimeError, match="a.ivfdata"):
        faiss.read_index(path)
    assert faiss.read_index(path, faiss.IO_FLAG_SKIP_IVF_DATA).ntotal == index.ntotal
    assert_same_results(faiss.read_index(path, faiss.IO_FLAG_ONDISK_SAME_DIR), index)


@pytest.mark.parametrize("flags", [0, faiss.IO_FLAG_SKIP_IVF_DATA])
def test_clone_shares_no_on_disk_file(index, on_disk, flags):
    twin = faiss.clone_index(load(saved(on_disk), flags))
    assert saved(twin) == saved(index)


def test_clone_refuses_the_on_disk_lists_of_a_stock_index(tmp_path):
    stock = build("IVF8,SQ8")
    lists = faiss.OnDiskInvertedLists(8, stock.code_size, str(tmp_path / "a.ivfdata"))
    tree = faiss.IndexRefine(with_lists(stock, lists), build("TQ8"))
    with pytest.raises(RuntimeError, match="on-disk"):
        faiss.clone_index(tree)


def test_index_without_lists_loads_and_takes_new_ones(index):
    bare = faiss.clone_index(index)
    bare.replace_invlists(None)
    twin = load(saved(bare))
    with pytest.raises(RuntimeError, match="lists are missing"):
        twin.search(vectors(1), 1)
    twin.replace_invlists(index.invlists, False)
    assert_same_results(twin, index)


def test_damaged_ids_of_a_mapped_flat_index_are_not_saved(path):
    faiss.write_index(build("TQ4s"), path)
    flip_in_place(path, "IDS.", 0)
    with pytest.raises(RuntimeError, match="cannot save.*not in order"):
        saved(faiss.read_index(path, faiss.IO_FLAG_MMAP))
