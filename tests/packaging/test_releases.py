"""One build of the plugin on every supported release of faiss-cpu.

FAISS_TQ_RELEASES names a folder with a subfolder for each, from `pip install --target`.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from exchange_files import STRINGS

from faiss_tq._releases import LAYOUTS

pytestmark = pytest.mark.skipif(
    "FAISS_TQ_RELEASES" not in os.environ, reason="needs the other releases; .ci/run fetches them"
)

HERE = Path(__file__).parent


def folder_of(release):
    return Path(os.environ["FAISS_TQ_RELEASES"], release).resolve()


def run_on(release, *arguments):
    environment = os.environ | {"PYTHONPATH": str(folder_of(release)), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exchange")
    for release in LAYOUTS:
        result = run_on(release, HERE / "exchange_files.py", "write", folder)
        assert (result.returncode, result.stdout.strip()) == (0, release), result.stderr
    return folder


@pytest.mark.parametrize("release", LAYOUTS)
def test_each_release_reads_the_files_of_all(release, files):
    result = run_on(release, HERE / "exchange_files.py", "read", files)
    assert result.returncode == 0, result.stderr
    assert int(result.stdout) == len(LAYOUTS) * len(STRINGS)


@pytest.mark.parametrize("release", sorted({layout: r for r, layout in LAYOUTS.items()}.values()))
def test_each_layout_reads_the_frozen_files(release):
    result = run_on(release, "-m", "pytest", HERE.parent / "storage" / "test_fixtures.py")
    assert result.returncode == 0, result.stdout
    assert f"faiss {release}," in result.stdout


def test_layouts_that_differ_only_in_a_field_are_told_apart():
    result = run_on("1.15.1", "-c", "import faiss; faiss.__version__ = '1.15.0'; import faiss_tq")
    assert result.returncode == 1
    assert "ClusteringParameters differs in the fields use_super_kmeans" in result.stderr


def compare(old, new):
    tool = HERE.parents[1] / "tools" / "compare_releases.py"
    return run_on(new, tool, folder_of(old), folder_of(new))


def test_the_comparison_finds_nothing_within_a_layout():
    result = compare("1.14.2", "1.15.0")
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_comparison_names_a_new_slot_a_new_field_and_a_new_type():
    result = compare("1.16.0", "1.16.1")
    assert result.returncode == 1
    assert "+IndexIVF::search_and_return_codes(" in result.stdout
    assert "+sel_after_distance: bool" in result.stdout
    assert "+id_map: faiss::MaybeOwnedVector" in result.stdout
