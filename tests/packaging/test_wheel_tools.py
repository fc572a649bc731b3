"""The decisions in `make manylinux`. `make test-manylinux` runs the wheels themselves."""

import importlib
import json
from pathlib import Path

import pytest

TOOLS = Path(__file__).parents[2] / "tools"


@pytest.fixture
def tool(monkeypatch):
    monkeypatch.syspath_prepend(TOOLS)
    return importlib.import_module


def test_the_linker_sees_only_what_the_libstdcxx_of_manylinux_2_28_has(tool):
    listing = """\
00000000000a0000 T __cxa_throw@@CXXABI_1.3
00000000000a1000 T __cxa_call_terminate@@CXXABI_1.3.15
00000000000a2000 V _ZTISt9exception@@GLIBCXX_3.4
00000000000a3000 W _ZNSo9_M_insertIdEERSoT_@@GLIBCXX_3.4.9
00000000000a4000 T _ZSt28__throw_bad_array_new_lengthv@@GLIBCXX_3.4.29
00000000000a5000 T _ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE@@GLIBCXX_3.4.30
00000000000a6000 T _ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE@GLIBCXX_3.4.11
0000000000000010 B _ZSt11__once_call@@GLIBCXX_3.4.11
0000000000000000 A GLIBCXX_3.4
"""
    assert tool("old_libstdcxx").old_symbols(listing) == {
        "CXXABI_1.3": {"__cxa_throw": "function"},
        "GLIBCXX_3.4": {"_ZTISt9exception": "object"},
        "GLIBCXX_3.4.9": {"_ZNSo9_M_insertIdEERSoT_": "function"},
        "GLIBCXX_3.4.11": {"_ZSt11__once_call": "tls_object"},
    }


@pytest.mark.parametrize("tag", ["linux_x86_64", "linux_aarch64", "manylinux_2_31_x86_64"])
def test_a_wheel_that_needs_a_newer_system_stops_the_build(tag, tool, monkeypatch):
    build_wheels = tool("build_wheels")
    report = {"overall_tag": tag, "versioned_symbols": ["GLIBC_2.30"], "external_libs": {}}
    monkeypatch.setattr(build_wheels, "run", lambda *_, capture: json.dumps(report))
    with pytest.raises(SystemExit, match=f"only {tag} .*GLIBC_2.30"):
        build_wheels.audit(Path("faiss_tq.whl"))


def test_a_missing_micromamba_is_named(tool, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(SystemExit, match="micromamba is not on the PATH"):
        tool("toolchain").create_environment(tmp_path / "tools", "python")
