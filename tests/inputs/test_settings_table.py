"""Every way to reach a setting goes through one table."""

import faiss
import pytest

import faiss_tq
from faiss_tq import _native

CHANGED = {
    "cascade": False,
    "cascade_margin": 1.5,
    "estimator": faiss_tq.ESTIMATOR_PLAIN,
    "taper": True,
    "fit_scale": False,
    "refresh_every": 1000,
    "positional_ids": True,
    "recall_target": 0.9,
}


@pytest.mark.parametrize("name, scope, default", [row[:3] for row in _native.settings()])
def test_a_setting_is_an_attribute_and_a_parameter_and_is_saved(name, scope, default):
    wrapped = faiss.index_factory(8, "IDMap,IVF4,TQ4s")
    assert getattr(faiss.extract_index_ivf(wrapped), name) == default != CHANGED[name]
    faiss.ParameterSpace().set_index_parameter(wrapped, name, float(CHANGED[name]))
    loaded = faiss.deserialize_index(faiss.serialize_index(wrapped))
    value = getattr(faiss.extract_index_ivf(loaded), name)
    assert value == CHANGED[name] and type(value) is type(CHANGED[name])
    assert hasattr(faiss_tq.SearchParametersIVFTQ, name) == (
        scope == "search" or name == "recall_target"
    )
    assert hasattr(faiss_tq.IndexTQ, name) == (scope != "ivf")


def test_an_unknown_name_is_an_error_everywhere():
    index = faiss.index_factory(8, "IVF4,TQ4s")
    with pytest.raises(RuntimeError, match="no setting margin; there are cascade, "):
        _native.setting(index, "margin")
    with pytest.raises(RuntimeError, match="margin"):
        faiss.ParameterSpace().set_index_parameter(index, "margin", 1)
    with pytest.raises(TypeError, match="margin"):
        faiss_tq.SearchParametersIVFTQ(margin=1)
    with pytest.raises(AttributeError, match="margin"):
        index.margin = 1


def test_the_largest_count_is_kept_exactly():
    index = faiss.index_factory(8, "IVF4,TQ4s")
    index.refresh_every = 2**64 - 1
    assert index.refresh_every == 2**64 - 1
