"""A Dask cluster within the test's own process."""

import pytest

from torchffbs.gapfill.tiles.workers import local_cluster


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(1, 0, processes=False) as running:
        yield running


@pytest.fixture
def client(cluster):
    with cluster.get_client() as active:
        yield active
