"""Matches messages to their transactions (RFC 3261 §17.1.3, §17.2.3)."""

from collections.abc import Hashable
from functools import partial

from sip_glue.client_transaction import (
    ClientTransaction,
    InviteClientTransaction,
    NonInviteClientTransaction,
    TransactionUser,
)
from sip_glue.endpoint import Endpoint, Flow
from sip_glue.message import Request, Response
from sip_glue.server_transaction import (
    InviteServerTransaction,
    NonInviteServerTransaction,
    ServerTransaction,
)
from sip_glue.transaction import Surroundings
from sip_glue.via import MAGIC_COOKIE, Via

ClientKey = tuple[str, str]  # Branch and method.


def _server_key(request: Request, via: Via, method: str) -> Hashable:
    # With Call-ID and CSeq, a peer that reuses a branch does not lose its second request.
    key = (via.branch, via.host, via.port, method, request.call_id, request.cseq[0])
    if via.branch.startswith(MAGIC_COOKIE):
        return key
    return (*key, request.uri, request.from_.tag)  # RFC 2543.


class TransactionLayer:
    def __init__(self, around: Surroundings) -> None:
        self._around = around
        self._servers: dict[Hashable, ServerTransaction] = {}
        self._clients: dict[ClientKey, ClientTransaction] = {}
        # Sent on a connection and not yet answered: these fail if the connection does.
        self._unanswered: dict[Endpoint, set[ClientKey]] = {}

    def __len__(self) -> int:
        return len(self._servers) + len(self._clients)

    @property
    def requests_in_hand(self) -> int:
        return sum(not transaction.answered for transaction in self._servers.values())

    def find_server(self, request: Request, via: Via, method: str) -> ServerTransaction | None:
        """Find a request's own transaction, or with "INVITE" the one an ACK or CANCEL means."""
        return self._servers.get(_server_key(request, via, method))

    def open_server(self, request: Request, via: Via, flow: Flow) -> ServerTransaction:
        key = _server_key(request, via, request.method)
        way_back = Flow(flow.local, via.reply_to(flow.remote))
        kind = InviteServerTransaction if request.method == "INVITE" else NonInviteServerTransaction
        transaction = kind(self._around, request, flow, way_back, partial(self._servers.pop, key))
        self._servers[key] = transaction
        return transaction

    def open_client(
        self, request: Request, branch: str, flow: Flow, user: TransactionUser | None
    ) -> ClientTransaction:
        """Send a request whose top Via has this branch."""
        key = (branch, request.method)
        kind = InviteClientTransaction if request.method == "INVITE" else NonInviteClientTransaction
        transaction = kind(self._around, request, flow, user, partial(self._forget_client, key))
        self._clients[key] = transaction
        if flow.reliable:
            self._unanswered.setdefault(flow.remote, set()).add(key)
        return transaction

    def receive_response(self, response: Response) -> None:
        key = (response.via.branch, response.cseq[1])
        if transaction := self._clients.get(key):
            self._stop_watching(key, transaction.flow)
            transaction.receive(response)
        else:
            self._around.stats.refused["stray"] += 1  # RFC 6026 §7.3: never forwarded.

    def flow_failed(self, remote: Endpoint) -> None:
        for key in self._unanswered.pop(remote, ()):
            if transaction := self._clients.get(key):
                transaction.transport_failed()

    def close(self) -> None:
        for transaction in [*self._servers.values(), *self._clients.values()]:
            transaction.terminate()

    def _forget_client(self, key: ClientKey) -> None:
        self._stop_watching(key, self._clients.pop(key).flow)

    def _stop_watching(self, key: ClientKey, flow: Flow) -> None:
        if self._unanswered and (keys := self._unanswered.get(flow.remote)):
            keys.discard(key)
            if not keys:
                del self._unanswered[flow.remote]
