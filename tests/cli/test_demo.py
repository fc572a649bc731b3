import json
import sys

import pytest

from faiss_tq.cli import _demo


def test_the_demo_compares_tq_with_ivf_pq_on_real_vectors(cli, monkeypatch):
    table = _demo._token_table()
    assert table.shape == (32_000, 256)
    monkeypatch.setattr(_demo, "_token_table", lambda: table[::16, :32].copy())
    result = cli("demo", "--json")
    assert (result.code, result.err) == (0, "")
    recall = {
        curve["factory"].split(",")[-1]: curve["points"][-1]["recall"]
        for curve in json.loads(result.out)["indexes"]
    }
    assert list(recall) == ["TQ4", "TQ4s", "PQ16np", "PQ32x4fs"]
    assert recall["TQ4s"] > 0.9


@pytest.mark.parametrize("module", ["wordllama", "safetensors.numpy"])
def test_the_demo_without_its_data_names_the_extra(cli, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    result = cli("demo")
    assert result.code == 1
    assert f"pip install {module.split('.')[0]}" in result.err
    assert "[demo] extra" in result.err
