"""A connector made from its keys, and asked as the server asks it."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from connectors.base import MAX_RESPONSE_BYTES, ConnectorError, Context
from connectors.registry import CONNECTOR_TYPES

NUMBER = "+12025550143"


@asynccontextmanager
async def connect(kind, *, max_bytes=MAX_RESPONSE_BYTES, **keys):
    connector = CONNECTOR_TYPES[kind](**keys).make_connector(kind, Context("US", None, max_bytes))
    try:
        yield connector
    finally:
        await connector.close()


async def look_up(connector, number=NUMBER, *, seconds=20):
    return await connector.lookup(number, deadline=asyncio.get_running_loop().time() + seconds)


async def ask(kind, number=NUMBER, **keys):
    async with connect(kind, **keys) as connector:
        return await look_up(connector, number)


async def failure(asking):
    """Return the error, whose message must be fit for the log."""
    with pytest.raises(ConnectorError) as caught:
        await asking
    for private in ("s3cret", "5550143", "3.4.1.0", "127.0.0.1", "ACME"):
        assert private not in str(caught.value)
    return caught.value
