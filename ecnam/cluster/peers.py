"""The other processes of the installation, whether workers beside us or nodes elsewhere."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

from ecnam.config.settings import Settings
from ecnam.metrics import Metrics

Json = Any
Handler = Callable[[Json], Awaitable[Json]]

log = logging.getLogger(__name__)


class Channel(Protocol):
    """A way to some of the other processes. It never raises, and never waits past a timeout."""

    def tell(self, topic: str, message: Json) -> None:
        """Send, or drop if the way is blocked."""

    async def ask(self, topic: str, message: Json, timeout_s: float) -> list[Json]:
        """Return the answers that came in time, without those that are None."""


class Peers:
    """With no channel we are alone, and telling or asking costs nothing."""

    def __init__(self) -> None:
        self.workers: Channel | None = None  # The other workers of this node.
        self.nodes: Channel | None = None  # Every worker of every other node.
        self._handlers: dict[str, Handler] = {}

    @property
    def alone(self) -> bool:
        return self.workers is None and self.nodes is None

    def on(self, topic: str, handler: Handler) -> None:
        self._handlers[topic] = handler

    def tell(self, topic: str, message: Json) -> None:
        for channel in filter(None, (self.workers, self.nodes)):
            channel.tell(topic, message)

    async def ask(self, topic: str, message: Json, timeout_s: float) -> list[Json]:
        channels = filter(None, (self.workers, self.nodes))
        asked = (channel.ask(topic, message, timeout_s) for channel in channels)
        return [] if self.alone else [a for found in await asyncio.gather(*asked) for a in found]

    async def join_nodes(self, settings: Settings, metrics: Metrics) -> None:
        """For a server: begin to listen to the other nodes, if the settings name a way to them."""

    async def close(self) -> None:
        """Let go of the way to the other nodes."""

    async def handle(self, topic: str, message: Json) -> Json:
        """For channels: take what another process sent. During an upgrade it may be new to us."""
        handler = self._handlers.get(topic)
        try:
            return await handler(message) if handler else None
        except Exception:
            log.exception("A message on %r from another process could not be handled", topic)
            return None
