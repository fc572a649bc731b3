"""What only a real process shows: `run`, terminals, pipes and signals."""

import os
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest

FAISS_TQ = [sys.executable, "-m", "faiss_tq.cli"]


def run(folder, *words, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    return subprocess.run([*FAISS_TQ, *words], cwd=folder, text=True, check=False, **options)


@pytest.mark.parametrize("command", [[], ["build"], ["demo"], ["eval"], ["info"], ["run"]])
def test_every_command_has_help(cli, command):
    result = cli(*command, "--help")
    assert result.code == 0
    assert result.out.startswith(" ".join(["usage: faiss-tq", *command]))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "COMMAND"),
        (["run"], "name a script"),
        (["run", "absent.py"], "no script at absent.py"),
        (["run", "-m", "absent.module"], "no module named 'absent.module'"),
    ],
)
def test_wrong_usage_exits_2(cli, monkeypatch, words, cause):
    monkeypatch.setattr(sys, "argv", [])
    monkeypatch.setattr(sys, "path", sys.path.copy())
    result = cli(*words)
    assert result.code == 2
    assert cause in result.err


@pytest.mark.parametrize("target", [["tools/script.py"], ["-m", "tools.script"]])
def test_run_gives_a_script_the_plugin_its_arguments_and_its_exit_code(tmp_path, target):
    (tmp_path / "tools").mkdir()
    (tmp_path / "tools/sibling.py").write_text("from faiss import index_factory")
    (tmp_path / "tools/script.py").write_text(
        "import importlib, sys\n"
        "sibling = importlib.import_module('tools.sibling' if __package__ else 'sibling')\n"
        "print(__name__, type(sibling.index_factory(8, 'IVF2,TQ4s')).__name__, *sys.argv[1:])\n"
        "sys.exit(7)\n"
    )
    result = run(tmp_path, "run", *target, "--", "--help", "--version", "-m", "a b")
    assert result.stdout == "__main__ IndexIVFTQ -- --help --version -m a b\n"
    assert result.returncode == 7


def test_run_keeps_the_traceback_of_a_script(tmp_path):
    (tmp_path / "script.py").write_text("raise ValueError('mine')")
    result = run(tmp_path, "run", "script.py")
    assert result.returncode == 1
    assert 'script.py", line 1' in result.stderr


def test_the_commands_import_no_extra(tmp_path):
    (tmp_path / "script.py").write_text("import sys; print(*sys.modules)")
    modules = set(run(tmp_path, "run", "script.py").stdout.split())
    assert "faiss_tq.cli._eval" in modules
    assert not modules & {"h5py", "matplotlib", "ml_dtypes", "pyarrow", "safetensors", "wordllama"}


def test_a_terminal_gets_a_bar_and_ctrl_c_exits_130_quietly(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(1000, 8)))
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [*FAISS_TQ, "eval", "x.npy", "--codes", *["TQ4s"] * 50],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        # A shell starts background jobs with SIGINT ignored, and children inherit that.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown = b""
        while b"searching, nprobe 2" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert process.communicate()[0] == b""
    shown += os.read(screen, 4096)
    os.close(screen)
    assert process.returncode == 130
    assert b"[####----------------]" in shown
    assert shown.endswith(b"\r\x1b[K")


def test_a_closed_pipe_ends_the_output_quietly(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(300, 8)))
    reader, writer = os.pipe()
    os.close(reader)
    result = run(tmp_path, "eval", "x.npy", "--codes", "TQ4", "--nprobe", "1", stdout=writer)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, "")
