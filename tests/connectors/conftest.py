import pytest

from tests.connectors.vendor import running_vendor


@pytest.fixture
async def vendor():
    async with running_vendor() as vendor:
        yield vendor
