"""The fast k-means, and the cascade that routes among many centroids."""

import faiss
import numpy as np
import pytest
from codec_cases import L2, both_metrics, gaussian


def clumps(n, d=64, seed=1):
    return gaussian(400, d, 0)[np.arange(n) % 400] + gaussian(n, d, seed)


def trained(x, nlist, metric=L2, code="TQ4s", **cp):
    index = faiss.index_factory(x.shape[1], f"IVF{nlist},{code}", metric)
    for name, value in cp.items():
        setattr(index.cp, name, value)
    index.train(x)
    return index


def centroids(index):
    return index.quantizer.reconstruct_n()


def filled_lists(index, x):
    return len(np.unique(index.quantizer.assign(x, 1)))


@both_metrics
@pytest.mark.parametrize("nlist", [20, 300])
def test_it_fits_as_well_as_faiss_and_alike_on_any_threads(nlist, metric):
    x, threads = clumps(12_000, d=24), faiss.omp_get_max_threads()
    found = []
    for count in 1, 3:
        faiss.omp_set_num_threads(count)
        found.append(centroids(trained(x, nlist, metric)))
    faiss.omp_set_num_threads(threads)
    np.testing.assert_array_equal(*found)

    def misfit(points):
        scores = faiss.knn(x, points, 1, metric)[0].ravel()
        return np.mean(scores if metric == L2 else np.linalg.norm(x, axis=1) - scores)

    assert misfit(found[0]) < 1.01 * misfit(centroids(trained(x, nlist, metric, "Flat")))


SHAPES = {
    "as many as lists": lambda k: gaussian(k, 16, 1),
    "one more": lambda k: gaussian(k + 1, 16, 1),
    "each ten times": lambda k: np.repeat(gaussian(k, 16, 1), 10, axis=0),
    "mostly one vector": lambda k: np.vstack([np.ones((20 * k, 16), "f"), gaussian(2 * k, 16, 1)]),
    "a common mean": lambda k: gaussian(10 * k, 16, 1) + 30,
    "two scales": lambda k: np.vstack([gaussian(5 * k, 16, 1), gaussian(5 * k, 16, 2) / 1000]),
}


@both_metrics
@pytest.mark.parametrize("nlist", [1, 50, 400])
@pytest.mark.parametrize("shape", SHAPES)
def test_no_list_stays_empty(shape, nlist, metric):
    x = SHAPES[shape](nlist)
    assert filled_lists(trained(x, nlist, metric), x) == nlist


def test_many_lists_are_found_by_region_and_fit_as_well():
    x = gaussian(40_000, 8, 1)
    ours, stock = trained(x, 5000), trained(x, 5000, code="Flat", min_points_per_centroid=1)
    assert filled_lists(ours, x) == 5000
    assert ours.quantizer.search(x, 1)[0].mean() < 1.01 * stock.quantizer.search(x, 1)[0].mean()


@both_metrics
@pytest.mark.parametrize("value", [0, 1])
def test_it_copes_with_fewer_different_vectors_than_lists(value, metric):
    x = np.full((1000, 16), value, np.float32)
    index = trained(x, 300, metric)
    assert np.isfinite(centroids(index)).all()
    index.add(x)
    assert (index.search(x[:1], 5)[1] >= 0).all()


@both_metrics
@pytest.mark.parametrize("cp", [{"niter": 4}, {"seed": 7}, {"min_points_per_centroid": 1}])
def test_any_change_to_cp_asks_for_the_k_means_of_faiss(cp, metric):
    x = clumps(2000)
    np.testing.assert_array_equal(
        centroids(trained(x, 16, metric, **cp)), centroids(trained(x, 16, metric, "Flat", **cp))
    )


def test_so_does_a_clustering_index():
    x, assigner = clumps(2000), faiss.IndexFlatL2(64)
    index = faiss.index_factory(64, "IVF16,TQ4s")
    index.clustering_index = assigner
    index.train(x)
    assert assigner.ntotal == 16


ROUTED = {
    "no structure": lambda n, seed: gaussian(n, 128, seed),
    "clumps": lambda n, seed: clumps(n, 128, seed),
    "a common mean": lambda n, seed: gaussian(n, 128, seed) + 5,
    "tight groups": lambda n, seed: (
        gaussian(8, 128, 0)[np.arange(n) % 8] + gaussian(n, 128, seed) / 10
    ),
    "mixed lengths": lambda n, seed: gaussian(n, 128, seed) * np.exp(gaussian(n, 1, seed + 9)),
}


@both_metrics
@pytest.mark.parametrize("shape", ROUTED)
def test_the_cascade_finds_the_nearest_list_and_nearly_all_of_the_next(shape, metric):
    """Each list holds its centroid alone, so a search shows which lists it has visited."""
    points, queries = ROUTED[shape](2048, 1), ROUTED[shape](1000, 2)
    if metric != L2:
        faiss.normalize_L2(points)
    index = faiss.index_factory(128, "IVF2048,TQ8", metric)
    index.quantizer.add(points)
    index.train(points)
    index.add(points)
    wide = points.astype(np.float64)
    order = np.argsort((wide * wide).sum(1) * (metric == L2) - 2 * queries @ wide.T)
    for index.nprobe, least in (1, 0.995), (16, 0.93):
        exact = order[:, : index.nprobe]
        for index.cascade, share in (True, least), (False, 0.998):
            visited = index.search(queries, index.nprobe)[1]
            assert (visited[:, :, None] == exact[:, None]).any(axis=2).mean() >= share
