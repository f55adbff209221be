"""The SIP server: the stack, its sockets and the services, joined according to the settings."""

import asyncio
from collections.abc import Sequence
from contextlib import AsyncExitStack

from ecnam.core import Core
from ecnam.sip_metrics import SipCollector
from ecnam.sip_network import bind_network
from ecnam.sip_stack import open_stack
from sip_glue.endpoint import Endpoint
from sip_glue.options import Shard
from sip_glue.sockets import SocketNetwork
from sip_glue.stack import Stack

_DRAIN_POLL_S = 0.05


class SipServer:
    def __init__(self, core: Core) -> None:
        self._core, self._opened = core, AsyncExitStack()
        self._running: tuple[Stack, SocketNetwork] | None = None

    @property
    def listeners(self) -> Sequence[Endpoint]:
        return self._running[1].listeners if self._running else ()

    async def start(self) -> None:
        core, sip = self._core, self._core.settings.sip
        network = bind_network(core.settings)
        stack = await self._opened.enter_async_context(open_stack(core, network, Shard()))
        await network.start(
            stack, max_connections=sip.max_connections, is_trusted=stack.trust.may_send
        )
        self._running = stack, network
        core.metrics.registry.register(SipCollector(stack, network))

    async def drain(self, seconds: float) -> None:
        """Wait until every request in hand has its final response, but no longer than this."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        if self._running:
            self._running[0].wind_down()
        while self._running and loop.time() < deadline:
            stack = self._running[0]
            if not (stack.transactions.requests_in_hand or stack.undecided):
                return
            await asyncio.sleep(_DRAIN_POLL_S)

    async def close(self) -> None:
        if self._running:
            (_, network), self._running = self._running, None
            await self._opened.aclose()
            await network.close()
