"""`python -m bench COMMAND`, its guide, and the commands' names as modules."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

for module in "h5py", "matplotlib", "scipy", "distributed":
    pytest.importorskip(module)

from bench.__main__ import COMMANDS  # noqa: E402

ROOT = Path(__file__).parents[2]
MODULES = """add_speed breakdown datasets forced_avx2 grid memory paper plots scale sharding
streaming sweep thread_scaling""".split()


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)


def test_the_guide_lists_every_command_with_its_folder():
    rows = re.findall(r"(?m)^\| `(.+?)` \| `(\w+)/`", (ROOT / "bench/README.md").read_text())
    assert dict(rows) == {name: module.partition(".")[0] for name, module in COMMANDS.items()}


@pytest.mark.parametrize("module", MODULES)
def test_a_command_still_runs_as_a_module(module):
    usage = python("-m", f"bench.{module}", "--help").stdout
    assert usage.startswith(f"usage: python -m bench {module.replace('_', '-')} ")


def test_an_unknown_command_is_answered_with_the_known_ones():
    run = python("-m", "bench", "swep")
    assert run.returncode == 2
    assert "sweep" in run.stderr
