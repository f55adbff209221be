import pytest

from tests.connectors.vendor import running_vendor
from tests.support.postgres import postgres_server, postgres_url

__all__ = ["postgres_server", "postgres_url"]


@pytest.fixture
async def vendor():
    async with running_vendor() as vendor:
        yield vendor
