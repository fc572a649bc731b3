"""Importing the plugin changes nothing that has no TQ in it."""

import json
import subprocess
import sys
from pathlib import Path


def test_stock_indexes_behave_the_same_before_and_after_the_import():
    script = Path(__file__).with_name("run_on_stock.py")
    output = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert output.returncode == 0, output.stderr
    before, after = json.loads(output.stdout)
    assert after == before
    assert before["IVF4,SQ8"]["read"] == "IndexIVFScalarQuantizer"
    assert before["IVF4,Nonsense"].startswith("RuntimeError")
