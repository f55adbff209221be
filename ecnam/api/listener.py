"""One HTTP listener, for the API or for XCAP."""

import asyncio
import logging
import os
from typing import Any
from urllib.parse import quote_from_bytes

from aiohttp import web

from ecnam.api.routes import CNAM_PREFIX
from ecnam.config.settings import Settings
from ecnam.errors import UserError
from sip_glue.endpoint import Endpoint

IDLE_S = 75.0
FINISH_S = 2.0
BACKLOG = 1024

# No access log: a request line holds a number, and may hold a key.
_CONNECTION_OPTIONS: dict[str, Any] = {"access_log": None, "keepalive_timeout": IDLE_S}
_PBX_REQUEST = f"GET {CNAM_PREFIX}/".encode()
_LEFT_AS_IS = bytes(range(0x20, 0x7F)).replace(b"#", b"")

log = logging.getLogger(__name__)


class HttpListener:
    def __init__(self, runner: web.AppRunner, server: asyncio.Server) -> None:
        self._runner, self._server = runner, server
        self.url = f"http://{Endpoint('tcp', *server.sockets[0].getsockname()[:2]).host_port}"

    @classmethod
    async def open(
        cls, app: web.Application, address: tuple[str, int], key: str, *, shared: bool = False
    ) -> "HttpListener":
        """Start serving. `key` is the setting to name if the address cannot be had."""
        loop = asyncio.get_running_loop()
        runner = web.AppRunner(app, shutdown_timeout=FINISH_S)
        await runner.setup()

        def connect() -> _Connection:
            assert runner.server is not None
            return _Connection(runner.server, loop=loop, **_CONNECTION_OPTIONS)

        try:
            return cls(
                runner,
                await loop.create_server(connect, *address, backlog=BACKLOG, reuse_port=shared),
            )
        except OSError as error:
            await runner.cleanup()
            cause = os.strerror(error.errno) if error.errno else "no such address here"
            place = Endpoint("tcp", *address).host_port
            raise UserError(f"Cannot listen on {place}: {cause}. Change {key}.") from None

    async def close(self) -> None:
        """Take no more connections, and let the requests in hand finish."""
        self._server.close()
        await self._runner.cleanup()


async def open_api(app: web.Application, settings: Settings) -> HttpListener:
    """Workers all listen on the one address, and the kernel deals the connections out."""
    shared = settings.workers > 1
    return await HttpListener.open(app, settings.http.listen, "http.listen", shared=shared)


async def open_xcap(app: web.Application, settings: Settings) -> HttpListener:
    assert settings.xcap is not None
    shared = settings.workers > 1
    return await HttpListener.open(app, settings.xcap.listen, "xcap.listen", shared=shared)


class _Connection(web.RequestHandler):
    """Handles what is not quite HTTP, and so would never reach the application."""

    _is_new = True

    def data_received(self, data: bytes) -> None:
        # FreePBX puts "Zoë" or "Shop #2" into its query unescaped. Only a connection's first
        # bytes are mended, since later ones might be part of a body.
        if self._is_new and data.startswith(_PBX_REQUEST):
            line, end, rest = data.partition(b"\r\n")
            data = quote_from_bytes(line, _LEFT_AS_IS).encode() + end + rest
        self._is_new = False
        super().data_received(data)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """Answer with no body. aiohttp's quotes the request, and a PBX would show it as a name."""
        if status >= 500:
            log.error("An HTTP request failed", exc_info=exc)
        else:
            log.debug("Malformed HTTP from %s", request.remote)
        response = web.Response(status=status)
        response.force_close()
        return response
