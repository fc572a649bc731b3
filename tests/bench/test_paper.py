"""The parts that the paper's experiments are made of."""

import faiss
import numpy as np
import pytest

pytest.importorskip("h5py")
stats = pytest.importorskip("scipy.stats")

from bench.datasets import Dataset, hdf5  # noqa: E402
from bench.datasets.dataset import normalized  # noqa: E402
from bench.paper import corpus, indexes, scoring  # noqa: E402
from bench.paper.experiments import bit_importance, bounds, hyperplanes, sign_bit  # noqa: E402
from bench.paper.intervals import interval, paired  # noqa: E402
from bench.paper.memo import remembered  # noqa: E402
from bench.paper.streams import Stream  # noqa: E402

LAYOUT = indexes.Layout(nlist=8, nprobe=3, iterations=2, sample=400, seed=1)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("FAISS_TQ_DATA", str(tmp_path / "cache"))


@pytest.fixture
def data():
    rows = normalized(np.random.default_rng(0).normal(0.5, size=(650, 20)))
    return Dataset.from_vectors("blob", rows[:600], rows[600:], faiss.METRIC_INNER_PRODUCT)


@pytest.fixture
def stream(data):
    return Stream(data, LAYOUT, (200, 400, 600), trajectory=True)


def test_interval_is_students_t():
    # The deviation is 1, and t(0.975) with 2 degrees of freedom is 4.303.
    assert interval([1, 2, 3], ".2f") == "2.00 ± 2.48"
    assert interval([7]) == "7.0"


def test_paired_test_pairs_by_seed():
    after, before = [11, 22, 33], [10, 20, 30]
    assert paired(after, before) == f"+2.00 ± 2.48 (p = {stats.ttest_rel(after, before)[1]:.3f})"
    assert paired([1, 2], [1, 2]) == "+0.00 ± 0.00"


def test_result_is_computed_once_for_its_settings():
    assert [remembered((key,), lambda n=n: n) for n, key in enumerate("aba")] == [0, 1, 0]


def test_file_of_vectors_gives_its_first_rows_at_unit_length(tmp_path):
    rows = np.random.default_rng(0).integers(1, 256, (300, 8), dtype=np.uint8)
    (tmp_path / "a.bvecs").write_bytes(b"".join(b"\x08\0\0\0" + row.tobytes() for row in rows))
    np.save(tmp_path / "q.npy", rows[::-1])
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    alone = corpus.load(str(tmp_path / "a.bvecs"), 200, 5)
    np.testing.assert_allclose(alone.base, unit[:200], rtol=1e-5)
    np.testing.assert_allclose(alone.queries, unit[200:205], rtol=1e-5)
    given = corpus.load(str(tmp_path / "a.bvecs"), 200, 5, str(tmp_path / "q.npy"))
    np.testing.assert_allclose(given.queries, unit[::-1][:5], rtol=1e-5)


def test_euclidean_set_gets_its_neighbours_by_cosine(tmp_path, data):
    lengths = np.random.default_rng(0).uniform(1, 9, (600, 1)).astype(np.float32)
    hdf5.write(tmp_path / "a.hdf5", data.base * lengths, data.queries, "euclidean")
    loaded = corpus.load(str(tmp_path / "a.hdf5"), 600, 50)
    assert (loaded.neighbors[:, 0] == (data.queries @ data.base.T).argmax(axis=1)).all()


@pytest.mark.parametrize(("width", "bits"), [(2, 6), (1, 5), (5, 4)])
def test_pq_scores_are_those_of_stock_ivfpq_under_each_metric(data, width, bits):
    index = indexes.ivf_pq(LAYOUT.cluster(data.base), LAYOUT, data.base, width, bits)
    result = scoring.score(indexes.filled(index, data.base), data)
    quantizer = indexes.filled(faiss.IndexFlatL2(20), index.quantizer.reconstruct_n(0, 8))
    by_l2 = faiss.IndexIVFPQ(quantizer, 20, 8, 20 // width, bits)
    by_l2.pq, by_l2.is_trained, by_l2.nprobe = index.pq, True, index.nprobe
    by_l2.add(data.base)
    for figure, stock in (("recall", index), ("by_l2", by_l2)):
        expected = scoring.percent(stock.search(data.queries, 10)[1], data)
        assert result[figure] == pytest.approx(expected, abs=0.21)


def test_reranking_puts_the_best_first_and_missing_results_last(data):
    best = data.neighbors[:, :3]
    candidates = np.hstack([np.full((50, 1), -1), best[:, ::-1]])
    assert (scoring.reranked(candidates, data) == np.hstack([best, candidates[:, :1]])).all()


def test_each_checkpoint_is_scored_against_the_vectors_so_far(data):
    all_lists = indexes.Layout(8, 8, 2, 400, 1)
    scores = Stream(data, all_lists, (200, 400, 600), trajectory=True).shuffled().exact()
    assert [(x["recall"], x["scanned"]) for x in scores] == [(100, 200), (100, 400), (100, 600)]


def test_rotation_keeps_the_initial_vectors_and_the_later_ones_angles(stream):
    before, after = stream.data, stream.rotated().data
    assert (after.base[:200] == before.base[:200]).all()
    assert abs(after.queries - before.queries).mean() > 0.1
    angles = [x.base[200:] @ x.queries.T for x in (before, after)]
    np.testing.assert_allclose(*angles, atol=1e-5)


def test_mean_shift_grows_with_each_batch(stream):
    moved = stream.mean_shifted(0.1).data.base - stream.data.base
    distances = np.linalg.norm(moved.reshape(3, 200, -1).mean(axis=1), axis=1)
    np.testing.assert_allclose(distances, [0, 0.05, 0.1], rtol=0.15)


def test_retraining_follows_a_rotation_that_stale_pq_cannot(stream):
    stale, retrained = (stream.rotated().pq(2, 6, retrain) for retrain in (False, True))
    assert stale[0] == retrained[0]
    assert retrained[-1]["recall"] > stale[-1]["recall"] + 5


def test_papers_reconstructions_have_the_lloyd_max_distortion():
    vectors = normalized(np.random.default_rng(0).normal(size=(300, 256)))
    scored = indexes.as_scored(indexes.flat_tq(256, 1, 2, sign_refine=False), vectors)
    assert ((scored - vectors) ** 2).sum(axis=1).mean() == pytest.approx(0.1175, rel=0.03)
    assert (scored * vectors).sum(axis=1).mean() == pytest.approx(1 - 0.1175, rel=0.01)


def test_qjl_is_unbiased(data):
    errors = 3 * data.base[:5]
    mean = np.mean([sign_bit.qjl(errors, seed) for seed in range(2000)], axis=0)
    np.testing.assert_allclose(mean, errors, atol=0.07)


def test_flips_act_on_the_number_of_a_level():
    # Three bits: levels 7, 4, 3, 0 are signs 1, 1, 0, 0 with magnitudes 3, 0, 0, 3.
    code = np.array([[0b0011, 0b11_00_00_11, *range(8)]], dtype=np.uint8)
    flipped = bit_importance.flip_levels(code, np.array([[4, 1, 2, 0]], dtype=np.uint8), 3)
    # Levels 3, 5, 1, 0 are signs 0, 1, 0, 0 with magnitudes 0, 1, 2, 3.
    assert flipped.tolist() == [[0b0010, 0b11_10_01_00, *range(8)]]


@pytest.mark.parametrize("nbits", [1, 5, 7])
def test_flipping_every_bit_negates_the_librarys_code(data, nbits):
    index = indexes.flat_tq(20, 1, nbits)
    masks = np.full((600, 20), 2 ** (nbits + 1) - 1, dtype=np.uint8)
    flipped = bit_importance.flip_levels(index.sa_encode(data.base), masks, nbits + 1)
    assert (flipped == index.sa_encode(-data.base)).all()


def test_bounds_match_the_papers_arithmetic():
    assert bounds.theorem_1(0.0104, 128, 0.01) == pytest.approx(0.68, abs=0.005)
    assert bounds.theorem_2(0.0104, 4, 128, 0.01) == pytest.approx(1.35, abs=0.005)


def test_nearest_canonical_centre_is_the_cell_of_the_hyperplanes(data):
    centres = hyperplanes.canonical_centres(20, 5, seed=1)
    normals = centres[2 ** np.arange(5)] - centres[0]
    cells = (data.base @ normals.T > 0) @ 2 ** np.arange(5)
    assert ((data.base @ centres.T).argmax(axis=1) == cells).all()
