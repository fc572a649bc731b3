import pytest
from distributed import Client, LocalCluster


def local_cluster(workers, processes):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=processes,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
        silence_logs="CRITICAL",
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(2, processes=False) as cluster, Client(cluster, set_as_default=False) as it:
        yield it


@pytest.fixture
def make_client():
    """Start further clusters, which end with the test."""
    started = []

    def start(workers, processes=False):
        started.append(local_cluster(workers, processes))
        started.append(Client(started[-1], set_as_default=False))
        return started[-1]

    yield start
    for resource in reversed(started):
        resource.close()
