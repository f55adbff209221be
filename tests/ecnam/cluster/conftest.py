import pytest

from tests.support.cluster import running_cluster


@pytest.fixture
async def cluster(tmp_path, redis_server):
    async with running_cluster(tmp_path, redis_server) as cluster:
        yield cluster


@pytest.fixture
async def machine(tmp_path):
    """Workers with no Redis."""
    async with running_cluster(tmp_path) as cluster:
        yield cluster
