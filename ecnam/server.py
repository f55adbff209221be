"""The running server: what starts in which order, and how it stops."""

import asyncio
import gc
import logging
import resource
import signal
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version

from ecnam.api.app import make_app
from ecnam.api.listener import open_api, open_xcap
from ecnam.config.advice import doubts_about
from ecnam.config.settings import Settings
from ecnam.core import Core
from ecnam.loop_lag import LagProbe
from ecnam.sip import SipServer
from ecnam.xcap.app import make_xcap_app
from sip_glue.endpoint import Endpoint

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Running:
    """A server that takes calls, and the addresses that it really has."""

    core: Core
    sip: tuple[Endpoint, ...]
    http_url: str


@asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Running]:
    """Start everything. If one part cannot start, those before it are closed again."""
    ready = asyncio.Event()
    async with AsyncExitStack() as started:
        core = Core(settings)
        started.push_async_callback(core.close)
        core.recorder.start()
        await core.peers.join_nodes(settings, core.metrics)
        core.metrics.lookup_deadline.set_function(lambda: core.settings.lookup.deadline_ms / 1000)
        started.callback(LagProbe(asyncio.get_running_loop(), core.metrics.loop_lag.observe).stop)

        # HTTP opens first and closes last, so that /readyz can tell of the rest.
        app = make_app(core, ready.is_set)
        http = await open_api(app, settings)
        started.push_async_callback(http.close)
        log.info("HTTP on %s", http.url)

        if settings.xcap:
            app = make_xcap_app(settings, core.subscribers)
            xcap = await open_xcap(app, settings)
            started.push_async_callback(xcap.close)
            log.info("XCAP on %s", xcap.url)

        sip = SipServer(core)
        started.push_async_callback(sip.close)
        await sip.start()
        log.info("SIP on %s, in %s mode", ", ".join(map(str, sip.listeners)), settings.sip.mode)

        ready.set()
        yield Running(core, tuple(sip.listeners), http.url)
        ready.clear()
        await sip.drain(settings.shutdown.drain_s)


@contextmanager
def stop_requests() -> Iterator[asyncio.Event]:
    """Yield an event that SIGTERM and SIGINT set."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    try:
        yield stop
    finally:
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.remove_signal_handler(number)


def _allow_many_sockets() -> None:
    """The usual soft limit of 1024 is less than our connections and open queries may need."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def _collect_garbage_less_often() -> None:
    """Transactions live for half a minute, and by default would be scanned over and over."""
    gc.freeze()
    gc.set_threshold(10_000, 10, 10)


async def serve(settings: Settings) -> None:
    """Run until a signal says to stop."""
    for doubt in doubts_about(settings):
        log.warning("%s", doubt)
    _allow_many_sockets()
    with stop_requests() as stop:
        # Its default would end the process, and the calls in hand with it.
        asyncio.get_running_loop().add_signal_handler(
            signal.SIGHUP, log.warning, "SIGHUP is ignored: restart to apply new settings"
        )
        async with running(settings):
            _collect_garbage_less_often()
            log.info("ecnam %s is ready, with its data in %s", version("ecnam"), settings.data_dir)
            await stop.wait()
            log.info("Stopping: requests in hand have %g s to finish", settings.shutdown.drain_s)
    log.info("Stopped")
