"""TCP connections. Each serves both directions, for as long as it stays open (RFC 3261 §18)."""

import asyncio
import logging
import socket
from collections.abc import Callable
from math import inf
from typing import cast

from sip_glue.endpoint import Endpoint, Flow
from sip_glue.framing import PING, PONG, Framer, FramingError
from sip_glue.network import Receiver
from sip_glue.timing import STOPPED

log = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 4.0
MESSAGE_TIMEOUT_S = 10.0  # From a message's first byte to its last.
MAX_UNSENT_BYTES = 4 << 20
KEEPALIVE_IDLE_S = 120
FULL_WARNING_INTERVAL_S = 60.0


class Connections:
    """Strangers get a tenth of the table, so they cannot lock the trusted peers out."""

    def __init__(self, receiver: Receiver, limit: int, is_trusted: Callable[[str], bool]) -> None:
        self.receiver = receiver
        self._limit, self._is_trusted = limit, is_trusted
        self._open: dict[Endpoint, Connection] = {}
        self._strangers: set[Connection] = set()
        self._warn_after = -inf

    def __len__(self) -> int:
        return len(self._open)

    def is_connected(self, remote: Endpoint) -> bool:
        connection = self._open.get(remote)
        return connection is not None and connection.is_up

    def connect(self, flow: Flow, timeout: float = CONNECT_TIMEOUT_S) -> "Connection | None":
        if connection := self._open.get(flow.remote):
            return connection
        if not self._has_room_for(flow.remote):
            asyncio.get_running_loop().call_soon(self.receiver.flow_failed, flow.remote)
            return None
        connection = self._open[flow.remote] = Connection(self, flow)
        connection.dial(timeout)
        return connection

    def admit(self, connection: "Connection") -> bool:
        remote = connection.flow.remote
        stranger = not self._is_trusted(remote.host)
        if stranger and len(self._strangers) >= self._limit // 10:
            return False
        if not self._has_room_for(remote):
            return False
        if stranger:
            self._strangers.add(connection)
        self._open[remote] = connection
        return True

    def _has_room_for(self, remote: Endpoint) -> bool:
        if len(self._open) < self._limit:
            return True
        now = asyncio.get_running_loop().time()
        if now >= self._warn_after:
            self._warn_after = now + FULL_WARNING_INTERVAL_S
            log.warning("No room for %s: all %d TCP connections are in use", remote, self._limit)
        return False

    def forget(self, connection: "Connection") -> None:
        self._strangers.discard(connection)
        remote = connection.flow.remote
        if self._open.get(remote) is connection:
            del self._open[remote]
            self.receiver.flow_failed(remote)

    def close(self) -> None:
        connections, self._open = self._open, {}
        for connection in connections.values():
            connection.close()


class Connection(asyncio.Protocol):
    def __init__(self, table: Connections, flow: Flow) -> None:
        """For an incoming connection, the flow's remote end is filled in once it is known."""
        self._table, self.flow = table, flow
        self._transport: asyncio.Transport | None = None
        self._dialling: asyncio.Task[None] | None = None
        self._unsent = bytearray()
        self._framer = Framer()
        self._stall = STOPPED

    @property
    def is_up(self) -> bool:
        return self._transport is not None and not self._transport.is_closing()

    def dial(self, timeout: float) -> None:
        self._dialling = asyncio.get_running_loop().create_task(self._dial(timeout))

    async def _dial(self, within: float) -> None:
        local, remote = self.flow
        try:
            async with asyncio.timeout(within):
                # From the listener's address, which is the one that the peer trusts.
                await asyncio.get_running_loop().create_connection(
                    lambda: self, remote.host, remote.port, local_addr=(local.host, 0)
                )
        except OSError as error:
            log.debug("Cannot connect to %s: %s", remote, error)
            self._table.forget(self)

    def send(self, data: bytes) -> None:
        if self._transport is None:
            if len(self._unsent) < MAX_UNSENT_BYTES:
                self._unsent += data
        elif self._transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
            log.warning("Closing %s, which does not read what we send", self.flow.remote)
            self._transport.abort()
        elif not self._transport.is_closing():
            self._transport.write(data)

    def close(self) -> None:
        if self._transport:
            self._transport.close()
        elif self._dialling:
            self._dialling.cancel()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if self._dialling is None:
            peer = transport.get_extra_info("peername")
            if peer:
                self.flow = Flow(self.flow.local, Endpoint("tcp", *peer[:2]))
            if not (peer and self._table.admit(self)):
                self._transport.abort()
                return
        _keep_alive(transport.get_extra_info("socket"))
        if self._unsent:
            self._transport.write(bytes(self._unsent))
            self._unsent.clear()

    def data_received(self, data: bytes) -> None:
        receiver = self._table.receiver
        try:
            for frame in self._framer.feed(data):
                self._stall.cancel()
                self._stall = STOPPED
                if frame == PING:
                    self.send(PONG)
                else:
                    receiver.receive(frame, self.flow)
        except FramingError as error:
            self._give_up(error)
            return
        if self._stall is STOPPED and self._framer.mid_message:
            self._stall = asyncio.get_running_loop().call_later(
                MESSAGE_TIMEOUT_S, lambda: self._give_up(self._framer.overdue())
            )

    def _give_up(self, error: FramingError) -> None:
        self._stall.cancel()
        self._table.receiver.framing_failed(error, self.flow)
        self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._stall.cancel()
        self._table.forget(self)


def _keep_alive(sock: socket.socket) -> None:
    """Have the kernel find dead peers, so that an idle connection can stay open."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if hasattr(socket, "TCP_KEEPIDLE"):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, KEEPALIVE_IDLE_S)
