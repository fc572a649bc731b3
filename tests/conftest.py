import faiss

import faiss_tq


def pytest_report_header():
    return f"faiss {faiss.__version__}, {faiss_tq.kernel()} kernel, from {faiss_tq.__path__[0]}"
