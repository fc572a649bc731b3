"""Whether the vectors that FAISS decodes from an index are the ones that the index searches."""

from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from faiss_tq import _native

EXACT = (faiss.IndexFlat, faiss.IndexIVFFlat)
# These decode to something that is not in the space of their input.
_SKETCHES = (faiss.IndexLSH, faiss.IndexIVFSpectralHash)
# Where an IndexRefine, a graph, and an IDMap or an IndexPreTransform keep their vectors.
_HOLDERS = ("refine_index", "storage", "index")
_FAST_SCAN_BLOCK = 32
_TRIAL_QUERIES = 8
_TRIAL_RESULTS = 64
_FEWEST_RESULTS = 8
# The median error of a distance, in units of what sets one result apart from the others. On far
# queries, RaBitQ's rounding of the query gives up to 0.08, and lost bits give about 0.3.
_MOST_NEAR_ERROR = 0.05
_MOST_FAR_ERROR = 0.12


def check_reconstructions(index: faiss.Index) -> None:
    """Raise a ValueError if `index.reconstruct` gives other vectors than those it searches."""
    store: Any = faiss.downcast_index(index)
    while (holder := next(filter(lambda name: hasattr(store, name), _HOLDERS), None)) is not None:
        if (inner := getattr(store, holder)) is None:
            return
        store = faiss.downcast_index(inner)
    if store.ntotal:
        prepare_decoder(store)


def prepare_decoder(store: Any) -> None:
    """Refuse codes that FAISS cannot decode, including those that it decodes to nonsense."""
    if isinstance(store, _SKETCHES):
        raise refusal(store, "its codes are hashes")
    codec = getattr(store, "pq", None) or getattr(store, "aq", None)
    in_lists = isinstance(store, faiss.IndexIVFFastScan)
    if getattr(store, "bbs", _FAST_SCAN_BLOCK) != _FAST_SCAN_BLOCK or (in_lists and not codec):
        raise refusal(store, "FAISS decodes this kind of fast-scan code wrongly")
    if in_lists:
        # The constructor sets this pointer and read_index does not, so decoding would crash.
        store.fine_quantizer = store.fine_quantizer or codec
    # These searches compare codes by their bits or with each other, and so tell nothing.
    by_codes = hasattr(store, "ST_PQ") and store.search_type != store.ST_PQ
    if not (isinstance(store, EXACT) or by_codes or _native.contains_tq(store)):
        if _loses_bits(store) or not _agrees_with_search(store):
            raise refusal(
                store,
                "the vectors that FAISS decodes from it disagree with its own search, as when it "
                "decodes only the first bit of multi-bit RaBitQ",
            )


def _loses_bits(store: Any) -> bool:
    """Whether `store` is multi-bit RaBitQ, and this FAISS decodes no more of that than signs."""
    bits = getattr(getattr(store, "rabitq", None), "nb_bits", 1)
    if bits == 1:
        return False
    codec = type(store.rabitq)(16, faiss.METRIC_L2, bits)
    decoded = codec.decode(codec.compute_codes(np.arange(1, 17, dtype=np.float32)[None]))
    return bool(np.allclose(decoded, decoded.mean()))


def _agrees_with_search(store: Any) -> bool:
    """Whether `store` reports the distances to the vectors that it decodes.

    Queries among the vectors show it for most codes. An estimator that keeps each vector's true
    length agrees only on queries so far away that the lengths no longer count.
    """
    if store.metric_type not in (faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT):
        return True
    try:
        near = _some_vectors(store)
        directions = np.random.default_rng(0).normal(size=near.shape)
        far = near + 30 * np.linalg.norm(near.std(axis=0)) * directions
        return (
            _disagreement(store, near) <= _MOST_NEAR_ERROR
            or _disagreement(store, far) <= _MOST_FAR_ERROR
        )
    except RuntimeError:
        # The storage of a graph may have no search of its own to disagree with.
        return True


def _some_vectors(store: Any) -> NDArray[np.float32]:
    if not isinstance(store, faiss.IndexIVF):
        rows = np.linspace(0, store.ntotal - 1, _TRIAL_QUERIES).astype(np.int64)
        return np.asarray(store.reconstruct_batch(rows))
    sizes = np.array([store.get_list_size(i) for i in range(store.nlist)])
    longest = np.argsort(-sizes)[: min(_TRIAL_QUERIES, np.count_nonzero(sizes))].tolist()
    vectors = np.zeros((_TRIAL_QUERIES, store.d), np.float32)
    for i, vector in enumerate(vectors if longest else ()):
        list_no = longest[i % len(longest)]
        store.reconstruct_from_offset(list_no, i % int(sizes[list_no]), faiss.swig_ptr(vector))
    return vectors


def _trial_search(store: Any, queries: NDArray[np.float32]) -> Any:
    """Probe as few lists as give each query enough results, whatever the index's own nprobe."""
    if not isinstance(store, faiss.IndexIVF):
        return store.search_and_reconstruct(queries, _TRIAL_RESULTS)
    params = faiss.SearchParametersIVF()
    while True:
        results = store.search_and_reconstruct(queries, _TRIAL_RESULTS, params=params)
        if (results[1][:, _FEWEST_RESULTS - 1] != -1).all() or params.nprobe >= store.nlist:
            return results
        params.nprobe = min(2 * params.nprobe, store.nlist)


def _disagreement(store: Any, queries: NDArray[Any]) -> float:
    """Return the median error of the distances that `store` reports, in the units above."""
    queries = queries.astype(np.float32)
    results = _trial_search(store, queries)
    errors = []
    for query, reported, labels, decoded in zip(queries, *results, strict=True):
        if np.count_nonzero(found := labels != -1) < _FEWEST_RESULTS:
            continue
        reported, decoded = reported[found].astype(np.float64), decoded[found].astype(np.float64)
        mean = decoded.mean(axis=0)
        if store.metric_type == faiss.METRIC_L2:
            exact, lever = ((decoded - query) ** 2).sum(axis=1), 2 * (query - mean)
        else:
            exact, lever = decoded @ query, query
        # This is how far a random direction of that length would spread the results.
        unit = np.linalg.norm(lever) * np.sqrt(decoded.var(axis=0).mean())
        rounding = 1e-6 * (np.abs(exact).max() + query @ query + mean @ mean)
        error = reported - exact
        errors += list(np.abs(error - np.median(error)) / (unit + rounding + 1e-300))
    return float(np.median(errors)) if errors else 0.0


def refusal(store: Any, reason: str) -> ValueError:
    return ValueError(
        f"the {type(store).__name__} cannot give its vectors back: {reason}; "
        "build from the original vectors"
    )
