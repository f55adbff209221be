"""The running server: what starts in which order, and how it stops."""

import asyncio
import logging
import resource
import signal
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Protocol

from ecnam.api.app import make_app
from ecnam.api.context import NODE, Node
from ecnam.api.listener import open_api, open_xcap
from ecnam.config.advice import doubts_about
from ecnam.config.settings import Settings
from ecnam.core import Core
from ecnam.lifecycle import announce, collect_garbage_less_often, linger, stop_requests, unless
from ecnam.loop_lag import LagProbe
from ecnam.sip import SipServer, Sockets
from ecnam.workers.front import serve_with_workers
from ecnam.xcap.app import make_xcap_app
from sip_glue.endpoint import Endpoint
from sip_glue.options import Shard

__all__ = ["Running", "running", "serve", "stop_requests", "take_hangups"]

log = logging.getLogger(__name__)


class Member(Node, Protocol):
    """What makes a server one worker of several."""

    shard: Shard

    def join(self, core: Core) -> Sockets: ...


@dataclass(frozen=True, slots=True)
class Running:
    """A server that takes calls, and the addresses that it really has."""

    core: Core
    sip: tuple[Endpoint, ...]
    http_url: str
    xcap_url: str | None
    sip_server: SipServer

    @property
    def addresses(self) -> list[str]:
        """Lines for the log."""
        return [
            f"HTTP on {self.http_url}",
            *([f"XCAP on {self.xcap_url}"] if self.xcap_url else []),
            f"SIP on {', '.join(map(str, self.sip))}, in {self.core.settings.sip.mode} mode",
        ]


@asynccontextmanager
async def running(
    settings: Settings, *, member: Member | None = None, hurry: asyncio.Event | None = None
) -> AsyncIterator[Running]:
    """Start everything. If one part cannot start, those before it are closed again.

    At the end the requests in hand may finish, unless `hurry` is set.
    """
    async with AsyncExitStack() as started:
        core = Core(settings)
        started.push_async_callback(core.close)
        sip = SipServer(core, member.join(core), member.shard) if member else SipServer(core)
        core.recorder.start()
        await core.peers.join_nodes(settings, core.metrics)
        core.metrics.lookup_deadline.set_function(lambda: core.settings.lookup.deadline_ms / 1000)
        started.callback(LagProbe(asyncio.get_running_loop(), core.metrics.loop_lag.observe).stop)

        # HTTP opens first and closes last, so that /readyz can tell of the rest.
        app = make_app(core, lambda: sip.is_ready)
        if member:
            app[NODE] = member
        http = await open_api(app, settings)
        started.push_async_callback(http.close)

        xcap_url = None
        if settings.xcap:
            app = make_xcap_app(settings, core.subscribers)
            xcap = await open_xcap(app, settings)
            started.push_async_callback(xcap.close)
            xcap_url = xcap.url

        started.push_async_callback(sip.close)
        await sip.start()
        yield Running(core, tuple(sip.listeners), http.url, xcap_url, sip)
        await unless(hurry or asyncio.Event(), sip.drain(core.settings.shutdown.drain_s))


def _allow_many_sockets() -> None:
    """The usual soft limit of 1024 is less than our connections and open queries may need."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


async def serve(settings: Settings) -> None:
    """Run until a signal says to stop."""
    for doubt in doubts_about(settings):
        log.warning("%s", doubt)
    _allow_many_sockets()
    hurry = asyncio.Event()
    with stop_requests(hurry) as stop:
        await (_serve_alone if settings.workers == 1 else serve_with_workers)(settings, stop, hurry)
    log.info("Stopped")


async def _serve_alone(settings: Settings, stop: asyncio.Event, hurry: asyncio.Event) -> None:
    take_hangups()
    async with running(settings, hurry=hurry) as server:
        collect_garbage_less_often()
        announce(settings, server.addresses)
        await stop.wait()
        server.sip_server.leave()
        await linger(server.core.settings.shutdown, hurry)


def take_hangups() -> None:
    """In each process that serves calls. The default would end it, and the calls in hand too."""
    asyncio.get_running_loop().add_signal_handler(
        signal.SIGHUP, log.warning, "SIGHUP is ignored: restart to apply new settings"
    )
