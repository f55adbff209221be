import asyncio
from contextlib import AsyncExitStack, closing

import pytest

from ecnam.config.settings import Settings
from ecnam.lookup.build import build_lookup
from ecnam.metrics import Metrics
from ecnam.storage.database import Database
from ecnam.storage.names import NameStore
from tests.connectors.vendor import running_vendor


class Rig:
    """A real directory, two vendors `a` and `b`, and a clock that only the test moves."""

    def __init__(self, stack, database, a, b):
        self._stack = stack
        self.database, self.a, self.b = database, a, b
        self.names = NameStore(database)
        self.metrics = Metrics()
        self.now = 1_000.0

    def source(self, name, **keys):
        if name == "local":
            return {"name": name, "type": "directory", **keys}
        url = getattr(self, name).origin + "/cnam?key=s3cret&n={number}"
        return {"name": name, "type": "http", "url": url, **keys}

    def lookup(self, *sources, deadline_ms=5_000, **keys):
        tables = [self.source(each) if isinstance(each, str) else each for each in sources]
        settings = Settings(sources=tables, lookup={"deadline_ms": deadline_ms}, **keys)
        lookup = build_lookup(settings, self.names, self.metrics, clock=lambda: self.now)
        self._stack.push_async_callback(lookup.close)
        return lookup

    def metric(self, name, **labels):
        return self.metrics.registry.get_sample_value(f"ecnam_{name}", labels)

    async def settle(self):
        """Wait for the queries that have outlived their calls."""
        queries = [t for t in asyncio.all_tasks() if "RemoteSource" in t.get_coro().__qualname__]
        await asyncio.gather(*queries)
        return len(queries)


@pytest.fixture
async def rig(tmp_path):
    async with AsyncExitStack() as stack:
        database = stack.enter_context(closing(Database(tmp_path)))
        vendors = [await stack.enter_async_context(running_vendor()) for _ in "ab"]
        yield Rig(stack, database, *vendors)
