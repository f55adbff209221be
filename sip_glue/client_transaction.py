"""The two client transaction machines (RFC 3261 §17.1, RFC 6026 §7.2)."""

from abc import abstractmethod
from collections.abc import Hashable
from math import inf
from typing import Protocol

from sip_glue.endpoint import Flow
from sip_glue.message import SPENT, Request, Response
from sip_glue.transaction import (
    ACCEPTED,
    CALLING,
    COMPLETED,
    PROCEEDING,
    TRYING,
    Surroundings,
    Table,
    Transaction,
)


class TransactionUser(Protocol):
    def on_response(self, response: Response) -> None: ...

    def on_timeout(self) -> None: ...

    def on_transport_error(self) -> None: ...


class ClientTransaction(Transaction):
    __slots__ = ("__weakref__", "_data", "_user", "request")

    def __init__(
        self,
        around: Surroundings,
        table: Table,
        key: Hashable,
        request: Request,
        flow: Flow,
        user: TransactionUser | None,
    ) -> None:
        self._around, self._table, self.key, self.countdown = around, table, key, None
        self.request, self.flow, self._user = request, flow, user
        self._data = request.to_bytes()
        if request.method == "INVITE":
            self.state = CALLING
            self._repeat(inf)  # Timers A and B.
        else:
            self.state = TRYING
            self._repeat(around.timing.t2)  # Timers E and F.
        around.stats.count_request("out", request.method)
        around.network.send(self._data, flow)

    @abstractmethod
    def receive(self, response: Response) -> None: ...

    def abandon(self, user: TransactionUser) -> None:
        """Stop sending, and tell this user instead of whatever may still come."""
        self._user, self._data = user, b""

    def transport_failed(self) -> None:
        self.terminate()
        if self._user:
            self._user.on_transport_error()

    def _time_out(self) -> None:
        unanswered = self.state is not ACCEPTED and self.state is not COMPLETED
        self.terminate()
        if unanswered and self._user:
            self._user.on_timeout()

    def _resend(self) -> None:
        if self._data:
            self._around.stats.retransmissions["out"] += 1
            self._around.network.send(self._data, self.flow)


class InviteClientTransaction(ClientTransaction):
    __slots__ = ()

    def receive(self, response: Response) -> None:
        status, timing = response.status, self._around.timing
        if self.state is COMPLETED:
            if status >= 300:
                self._around.stats.retransmissions["in"] += 1
                self._resend()  # The ACK.
            return
        if self.state is ACCEPTED:
            if not 200 <= status < 300:
                return
        elif status < 200:
            self.state = PROCEEDING
            self.wait_for(None)
        elif status < 300:
            self._data, self.request = b"", SPENT
            self._linger(ACCEPTED, timing.timeout)  # Timer M.
        else:
            self._acknowledge(response)
            self._absorb(COMPLETED, timing.d)  # Timer D.
        if self._user:
            self._user.on_response(response)

    def _acknowledge(self, response: Response) -> None:
        ack = self.request.make_sibling("ACK")
        ack.set("To", response.get("To") or "")
        self._data = ack.to_bytes()
        self._around.stats.count_request("out", "ACK")
        self._around.network.send(self._data, self.flow)


class NonInviteClientTransaction(ClientTransaction):
    __slots__ = ()

    def receive(self, response: Response) -> None:
        if self.state is COMPLETED:
            self._around.stats.retransmissions["in"] += 1
            return
        user, timing = self._user, self._around.timing
        if response.status >= 200:
            self._user, self._data, self.request = None, b"", SPENT
            self._absorb(COMPLETED, timing.t4)  # Timer K.
        else:
            self.state, self._interval = PROCEEDING, timing.t2
        if user:
            user.on_response(response)
