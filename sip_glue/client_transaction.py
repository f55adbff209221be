"""The two client transaction machines (RFC 3261 §17.1, RFC 6026 §7.2)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf
from typing import Protocol

from sip_glue.endpoint import Flow
from sip_glue.message import Request, Response
from sip_glue.timing import Retransmission
from sip_glue.transaction import State, Surroundings, Transaction


class TransactionUser(Protocol):
    def on_response(self, response: Response) -> None: ...

    def on_timeout(self) -> None: ...

    def on_transport_error(self) -> None: ...


class ClientTransaction(Transaction, ABC):
    __slots__ = ("_data", "_user", "request")

    def __init__(
        self,
        around: Surroundings,
        request: Request,
        flow: Flow,
        user: TransactionUser | None,
        forget: Callable[[], object],
    ) -> None:
        is_invite = request.method == "INVITE"
        super().__init__(around, flow, State.CALLING if is_invite else State.TRYING, forget)
        self.request, self._user = request, user
        self._data = request.to_bytes()
        clock, timing = around.clock, around.timing
        if not flow.reliable:  # Timer A or E.
            cap = inf if is_invite else timing.t2
            self._resending = Retransmission(clock, self._resend, t1=timing.t1, cap=cap)
        self._expiry = clock.call_later(timing.timeout, self._time_out)  # Timer B or F.
        around.stats.count_request("out", request.method)
        around.network.send(self._data, flow)

    @abstractmethod
    def receive(self, response: Response) -> None: ...

    def abandon(self, user: TransactionUser) -> None:
        """Stop sending, and tell this user instead of whatever may still come."""
        self._resending.cancel()
        self._user = user

    def transport_failed(self) -> None:
        self.terminate()
        if self._user:
            self._user.on_transport_error()

    def _time_out(self) -> None:
        self.terminate()
        if self._user:
            self._user.on_timeout()

    def _resend(self) -> None:
        self._around.stats.retransmissions["out"] += 1
        self._around.network.send(self._data, self.flow)


class InviteClientTransaction(ClientTransaction):
    __slots__ = ()

    def receive(self, response: Response) -> None:
        status, timing = response.status, self._around.timing
        if self.state is State.COMPLETED:
            if status >= 300:
                self._around.stats.retransmissions["in"] += 1
                self._resend()  # The ACK.
            return
        if self.state is State.ACCEPTED:
            if not 200 <= status < 300:
                return
        elif status < 200:
            self._enter(State.PROCEEDING)
        elif status < 300:
            self._data = b""
            self._linger(State.ACCEPTED, timing.timeout)  # Timer M.
        else:
            self._acknowledge(response)
            self._absorb(State.COMPLETED, timing.d)  # Timer D.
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
        if self.state is State.COMPLETED:
            self._around.stats.retransmissions["in"] += 1
            return
        user, timing = self._user, self._around.timing
        if response.status >= 200:
            self._user, self._data = None, b""
            self._absorb(State.COMPLETED, timing.t4)  # Timer K.
        else:
            self.state = State.PROCEEDING
            if isinstance(self._resending, Retransmission):
                self._resending.interval = timing.t2
        if user:
            user.on_response(response)
