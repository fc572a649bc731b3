import faiss
import pytest

pytest.register_assert_rewrite("parity_subject")


@pytest.fixture(autouse=True)
def one_thread():
    """Small calls are quickest on one thread. A test may ask for more, and they are taken back."""
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    yield
    faiss.omp_set_num_threads(before)
