import os
import signal
import stat
from pathlib import Path

import faiss
import numpy as np
import pytest
from storage_cases import build, run_python, saved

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


def test_index_that_would_not_load_does_not_replace_the_file(path):
    index = build("IDMap,IVF8,TQ4s")
    faiss.write_index(index, path)
    before = Path(path).read_bytes()
    index.remove_ids(np.array([-5]))
    with pytest.raises(RuntimeError, match="remove_ids through an IDMap"):
        faiss.write_index(index, path)
    assert Path(path).read_bytes() == before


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
