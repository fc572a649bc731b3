import errno
import fcntl
import os
import signal
import stat
import struct
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import faiss
import numpy as np
import pytest
from storage_cases import build, run_python, saved

import faiss_tq

# The kernel kills a child at the very byte where its file reaches the limit, so no test races.
KILL_AT_EACH_SIZE = """
    import os, resource, signal, sys
    from pathlib import Path
    from storage_cases import build, faiss, saved

    faiss.omp_set_num_threads(1)
    path = Path(sys.argv[1])
    old, index = path.read_bytes(), build("TQ8", n=5000, d=128)
    size = len(saved(index))
    for limit in (0, 1, 4096, size // 2, size - 1, size):
        if os.fork() == 0:
            signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
            faiss.write_index(index, str(path))
            os._exit(0)
        status = os.waitstatus_to_exitcode(os.wait()[1])
        print(status, {old: "old", saved(index): "new"}.get(path.read_bytes(), "broken"))
"""


def test_kill_during_a_save_leaves_the_previous_file(index, path):
    faiss.write_index(index, path)
    result = run_python(KILL_AT_EACH_SIZE, path)
    assert result.stdout.splitlines() == [f"{-signal.SIGXFSZ} old"] * 5 + ["0 new"], result.stderr


KILL_AT_RANDOM = """
    import os, random, signal, sys, time
    from pathlib import Path
    from storage_cases import build, faiss, saved

    faiss.omp_set_num_threads(1)
    path, indexes = Path(sys.argv[1]), [build("TQ8", n=2000, d=128), build("IVF8,TQ4s")]
    faiss.write_index(indexes[0], str(path))
    random.seed(0)
    for _ in range(20):
        if (child := os.fork()) == 0:
            for turn in range(10_000):
                faiss.write_index(indexes[turn % 2], str(path))
            os._exit(0)
        time.sleep(random.random() / 30)
        os.kill(child, signal.SIGKILL)
        os.wait()
        print(path.read_bytes() in map(saved, indexes))
"""


def test_sigkill_at_any_moment_leaves_a_whole_file(path):
    result = run_python(KILL_AT_RANDOM, path)
    assert result.stdout.split() == ["True"] * 20, result.stderr


# A size limit fails a write part of the way through, as a full disk does, and needs no privilege.
RUN_OUT_OF_ROOM = """
    import resource, sys
    from storage_cases import build, faiss

    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
    for path in sys.argv[1:]:
        try:
            faiss.write_index(build("TQ8"), path)
        except RuntimeError as error:
            print(error)
"""


def test_running_out_of_room_leaves_the_previous_file_and_nothing_else(index, path, tmp_path):
    faiss.write_index(index, path)
    paths = [path, tmp_path / "new.index"]
    result = run_python(RUN_OUT_OF_ROOM, *paths)
    expected = [f"cannot save {each}: write error: File too large" for each in paths]
    assert result.stdout.splitlines() == expected, result.stderr
    assert Path(path).read_bytes() == saved(index)
    assert os.listdir(tmp_path) == ["a.index"]


def assert_save_is_refused(path):
    index = build("IDMap,IVF8,TQ4s")
    index.d += 1
    with pytest.raises(RuntimeError, match="differ in dimension"):
        faiss.write_index(index, path)


def test_index_that_would_not_load_does_not_replace_the_file(index, path):
    faiss.write_index(index, path)
    assert_save_is_refused(path)
    assert Path(path).read_bytes() == saved(index)


def test_permissions_are_kept_and_a_new_file_gets_the_usual_ones(index, path, tmp_path):
    (tmp_path / "usual").touch()
    faiss.write_index(index, path)
    assert os.stat(path).st_mode == (tmp_path / "usual").stat().st_mode
    os.chmod(path, 0o640)
    faiss.write_index(index, path)
    assert stat.S_IMODE(os.stat(path).st_mode) == 0o640


def test_links_are_followed_even_to_a_file_that_is_not_there_yet(index, tmp_path):
    (tmp_path / "store").mkdir()
    (tmp_path / "latest").symlink_to("store/v1")
    (tmp_path / "current").symlink_to(tmp_path / "latest")
    for index.nprobe in (1, 2):
        faiss.write_index(index, str(tmp_path / "current"))
        assert (tmp_path / "store/v1").read_bytes() == saved(index)
    assert (tmp_path / "latest").is_symlink() and (tmp_path / "current").is_symlink()


def test_bare_name_of_the_greatest_length_works(index, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "x" * os.pathconf(".", "PC_NAME_MAX")
    faiss.write_index(index, name)
    assert os.listdir() == [name]


def test_file_that_only_a_descriptor_reaches_is_written_in_place(index):
    with open(os.memfd_create("index"), "rb") as file:
        faiss.write_index(index, f"/proc/self/fd/{file.fileno()}")
        assert file.read() == saved(index)


@pytest.mark.parametrize(("name", "cause"), [("no/folder", "No such file"), ("", "Is a directory")])
def test_path_that_cannot_be_written_gives_the_cause(index, tmp_path, name, cause):
    with pytest.raises(RuntimeError, match=f"cannot save {tmp_path}.*{cause}"):
        faiss.write_index(index, str(tmp_path / name))


needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can set up another user")
NOBODY = 65534
ACL = "system.posix_acl_access"


def acl_that_lets_write(user):
    """The kernel's form of `user::rw-, user:<user>:rw-, group::---, mask::rw-, other::---`."""
    entries = [(0x01, 6, -1), (0x02, 6, user), (0x04, 0, -1), (0x10, 6, -1), (0x20, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def set_attribute(path, name, value):
    try:
        os.setxattr(path, name, value)
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:
            raise
        pytest.skip(f"the file system has no {name}")


@pytest.fixture(scope="module")
def large():
    """An index of several buffers, so that bytes reach the file before a save ends."""
    return build("TQ8", n=20_000, d=128)


@pytest.mark.parametrize("spelling", ["{name}", "/dev/fd/{number}", "/proc/self/fd/{number}"])
def test_handle_of_the_caller_reads_each_save(index, large, tmp_path, spelling):
    with tempfile.NamedTemporaryFile(dir=tmp_path, buffering=0) as file:
        for each in (index, large, index):
            faiss.write_index(each, spelling.format(name=file.name, number=file.fileno()))
            assert file.read() == Path(file.name).read_bytes() == saved(each)
            file.seek(0)


def test_handle_in_another_process_reads_a_save_to_its_empty_file(index, tmp_path):
    save = """
        import sys
        from storage_cases import build, faiss

        faiss.write_index(build("IVF8,TQ4s"), sys.argv[1])
    """
    with tempfile.NamedTemporaryFile(dir=tmp_path) as file:
        result = run_python(save, file.name)
        assert file.read() == saved(index), result.stderr


def test_redirected_standard_output_receives_the_save(index, capfdbinary):
    os.write(1, b"earlier output")
    faiss.write_index(index, "/dev/stdout")
    assert capfdbinary.readouterr().out == saved(index)


def test_descriptor_that_only_reads_gets_a_save_to_its_number(index, large, path):
    faiss.write_index(large, path)
    with open(path, "rb") as file:
        faiss.write_index(index, f"/dev/fd/{file.fileno()}")
        assert file.read() == saved(index)


def test_reader_and_hard_link_keep_the_earlier_index(index, large, path, tmp_path):
    faiss.write_index(index, path)
    os.link(path, tmp_path / "snapshot")
    with open(path, "rb") as reader:
        faiss.write_index(large, path)
        assert reader.read() == (tmp_path / "snapshot").read_bytes() == saved(index)
    assert Path(path).read_bytes() == saved(large)


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_save_does_not_wait_for_its_callers_lock(index, path, lock):
    with open(path, "w+b") as file:
        lock(file, fcntl.LOCK_EX)
        faiss.write_index(index, path)
        assert file.read() == saved(index)


def test_saves_in_place_take_turns(index, large, path):
    with open(path, "w+b") as file, ThreadPoolExecutor(4) as pool:
        list(pool.map(faiss.write_index, [large, index] * 6, [path] * 12))
        assert file.read() in (saved(index), saved(large))


@pytest.mark.parametrize("earlier", [b"", b"earlier contents"])
def test_refused_save_in_place_leaves_the_file_unchanged(path, earlier):
    Path(path).write_bytes(earlier)
    with open(path, "r+b") as file:
        assert_save_is_refused(path)
        assert file.read() == earlier


FAIL_IN_PLACE = """
    import os, resource, signal, sys
    from storage_cases import build, faiss

    held, index = open(sys.argv[1], "r+b"), build("TQ8")
    limit = os.path.getsize(held.name) + 1000
    signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    faiss.write_index(index, held.name)
"""


def test_running_out_of_room_in_place_leaves_the_file_unchanged(index, path):
    faiss.write_index(index, path)
    assert "File too large" in run_python(FAIL_IN_PLACE, path, "SIG_IGN").stderr
    assert Path(path).read_bytes() == saved(index)


def test_kill_while_writing_in_place_leaves_the_earlier_index_loadable(index, path):
    faiss.write_index(index, path)
    assert run_python(FAIL_IN_PLACE, path, "SIG_DFL").returncode == -signal.SIGXFSZ
    assert faiss_tq.verify(path) == 1
    assert saved(faiss.read_index(path)) == saved(index)


@pytest.mark.parametrize("flag", [faiss.IO_FLAG_MMAP, faiss.IO_FLAG_MMAP_IFC])
def test_mapped_index_survives_a_save_over_its_own_open_file(index, path, flag):
    faiss.write_index(index, path)
    before, mapped = saved(index), faiss.read_index(path, flag)
    with open(path, "r+b") as file:
        by_number = f"/dev/fd/{file.fileno()}"
        faiss.write_index(mapped, by_number)
        for each in (index, mapped):
            each.remove_ids(np.arange(3))
        with pytest.raises(RuntimeError, match="has it mapped.*Save to another path"):
            faiss.write_index(mapped, by_number)
        faiss.write_index(mapped, path)
        assert file.read() == before
    assert Path(path).read_bytes() == saved(mapped) == saved(index)


def test_atomic_save_keeps_the_acl_and_other_attributes(index, path):
    faiss.write_index(index, path)
    attributes = {ACL: acl_that_lets_write(NOBODY), "user.origin": b"a\0b", "user.flag": b""}
    for name, value in attributes.items():
        set_attribute(path, name, value)
    before = os.stat(path)
    faiss.write_index(index, path)
    assert {name: os.getxattr(path, name) for name in attributes} == attributes
    assert os.stat(path).st_mode == before.st_mode
    assert os.stat(path).st_ino != before.st_ino


def test_file_without_an_acl_gains_none_from_its_folder(index, path, tmp_path):
    faiss.write_index(index, path)
    set_attribute(tmp_path, "system.posix_acl_default", acl_that_lets_write(NOBODY))
    faiss.write_index(index, path)
    assert ACL not in os.listxattr(path)


@pytest.fixture
def public_folder():
    """A folder that another user can reach, which tmp_path and $TMPDIR may not be."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder)


@contextmanager
def as_nobody():
    os.seteuid(NOBODY)
    try:
        yield
    finally:
        os.seteuid(0)


@needs_root
@pytest.mark.parametrize("file_mode", [0o666, 0o222], ids=["readable", "write-only"])
@pytest.mark.parametrize("folder_mode", [0o1777, 0o755], ids=["sticky", "read-only"])
def test_writable_file_is_saved_in_a_folder_that_forbids_replacing_it(
    index, large, public_folder, folder_mode, file_mode
):
    path = public_folder / "a.index"
    faiss.write_index(index, str(path))
    path.chmod(file_mode)
    public_folder.chmod(folder_mode)
    for each in (large, index):
        with as_nobody():
            faiss.write_index(each, str(path))
        assert path.read_bytes() == saved(each)
    assert os.listdir(public_folder) == ["a.index"]
    assert (path.stat().st_uid, stat.S_IMODE(path.stat().st_mode)) == (0, file_mode)


@needs_root
@pytest.mark.parametrize("folder_mode", [0o1777, 0o755], ids=["sticky", "read-only"])
def test_mapped_index_survives_a_save_over_its_own_irreplaceable_file(
    index, public_folder, folder_mode
):
    path = public_folder / "a.index"
    faiss.write_index(index, str(path))
    path.chmod(0o666)
    public_folder.chmod(folder_mode)
    before, mapped = saved(index), faiss.read_index(str(path), faiss.IO_FLAG_MMAP)
    with as_nobody():
        faiss.write_index(mapped, str(path))
        for each in (index, mapped):
            each.remove_ids(np.arange(3))
        with pytest.raises(RuntimeError, match="has it mapped"):
            faiss.write_index(mapped, str(path))
    assert path.read_bytes() == before
    assert saved(mapped) == saved(index)
    assert os.listdir(public_folder) == ["a.index"]


@needs_root
def test_save_by_a_user_in_the_acl_does_not_lock_the_owner_out(index, large, public_folder):
    path = public_folder / "a.index"
    faiss.write_index(large, str(path))
    set_attribute(path, ACL, acl_that_lets_write(NOBODY))
    public_folder.chmod(0o777)
    with as_nobody():
        faiss.write_index(index, str(path))
    assert path.read_bytes() == saved(index)
    assert (path.stat().st_uid, os.getxattr(path, ACL)) == (0, acl_that_lets_write(NOBODY))


# The mount is in a namespace of the child's own, and ends with it.
SAVE_TO_BIND_MOUNT = """
    import ctypes, sys

    CLONE_NEWNS, MS_BIND, MS_REC_PRIVATE = 0x20000, 0x1000, 0x44000
    libc, (source, target) = ctypes.CDLL(None), map(str.encode, sys.argv[1:])
    if (
        libc.unshare(CLONE_NEWNS)
        or libc.mount(None, b"/", None, ctypes.c_ulong(MS_REC_PRIVATE), None)
        or libc.mount(source, target, None, ctypes.c_ulong(MS_BIND), None)
    ):
        sys.exit("may not mount")
    from storage_cases import build, faiss

    faiss.write_index(build("IVF8,TQ4s"), sys.argv[2])
"""


def test_bind_mounted_file_is_saved(index, large, path, tmp_path):
    faiss.write_index(large, path)
    (tmp_path / "mounted").touch()
    result = run_python(SAVE_TO_BIND_MOUNT, path, tmp_path / "mounted")
    if result.stderr == "may not mount\n":
        pytest.skip("this user may not mount")
    assert Path(path).read_bytes() == saved(index), result.stderr
