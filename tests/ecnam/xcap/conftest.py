import pytest

from tests.ecnam.xcap.handset import serve_xcap


@pytest.fixture
async def phone(tmp_path):
    async with serve_xcap(tmp_path) as handset:
        yield handset
