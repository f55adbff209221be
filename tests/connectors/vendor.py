"""A real HTTP server on loopback that plays a name vendor."""

import asyncio
from contextlib import asynccontextmanager

from aiohttp import web
from aiohttp.test_utils import RawTestServer


class Vendor:
    def __init__(self):
        self.origin = ""
        self.requests = []
        self._arrived = asyncio.Condition()
        self._released = asyncio.Event()
        self._released.set()
        self.answer(status=404)

    def answer(self, body=b"", *, status=200, headers=None):
        body = body.encode() if isinstance(body, str) else body
        self._reply = {"body": body, "status": status, "headers": headers}

    def hold(self):
        """Accept requests and stay silent until `release`."""
        self._released.clear()

    def release(self):
        self._released.set()

    async def until_asked(self, times=1):
        async with asyncio.timeout(5), self._arrived:
            await self._arrived.wait_for(lambda: len(self.requests) >= times)

    async def handle(self, request):
        async with self._arrived:
            self.requests.append(request)
            self._arrived.notify_all()
        await self._released.wait()
        return web.Response(**self._reply)


@asynccontextmanager
async def running_vendor():
    vendor = Vendor()
    async with RawTestServer(vendor.handle, host="127.0.0.1") as server:
        vendor.origin = f"http://127.0.0.1:{server.port}"
        try:
            yield vendor
        finally:
            vendor.release()
