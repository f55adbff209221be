"""The stateful proxy (RFC 3261 §16). A call through it does not depend on what we remember."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from sip_glue.endpoint import Flow
from sip_glue.hooks import Call, Side, Watcher
from sip_glue.message import Request, Response
from sip_glue.outbound import Delivery, Outbound
from sip_glue.relay import Relay, answer, show
from sip_glue.server_transaction import ServerTransaction
from sip_glue.timing import Timer
from sip_glue.uri import Uri

DIALOG_METHODS = ("INVITE", "SUBSCRIBE", "REFER")


@dataclass(frozen=True, slots=True)
class _Watched:
    """A record-routed call that a service follows."""

    watchers: Sequence[Watcher]
    caller_tag: str | None
    expiry: Timer


class Proxy:
    def __init__(self, outbound: Outbound) -> None:
        self._outbound = outbound
        self._watched: dict[str, _Watched] = {}

    def __len__(self) -> int:
        return len(self._watched)

    def forward_initial(self, call: Call, transaction: ServerTransaction) -> None:
        outbound, request, token = self._outbound, call.request, None
        options = outbound.options
        if options.record_route and request.method in DIALOG_METHODS:
            token = outbound.router.new_token(request.call_id)
            if call.watchers and len(self._watched) < options.max_dialogs:
                forget = partial(self.forget, token)
                expiry = outbound.around.clock.call_later(options.dialog_timeout, forget)
                self._watched[token] = _Watched(call.watchers, request.from_.tag, expiry)
        relay = _InitialRelay(outbound, request, transaction, call.watchers, Side.CALLER)
        relay.token, relay.proxy = token, self
        relay.start(options.next_hop)

    def forward_in_dialog(
        self,
        request: Request,
        source: Flow,
        transaction: ServerTransaction | None,
        token: str | None,
    ) -> None:
        """Send on a request whose own Route entries are gone. An ACK has no transaction."""
        outbound, default = self._outbound, None
        if "Route" not in request:
            uri = Uri.parse(request.uri)
            own_contact = outbound.router.is_own_tag(uri.user)
            if not own_contact and (not uri.is_sip or outbound.router.is_ours(uri)):
                # The sender ignored the remote target, and still treats us as its next hop.
                default = outbound.options.next_hop
                if default is None:
                    if transaction:
                        answer(outbound, transaction, 481)
                    return

        watchers: Sequence[Watcher] = ()
        sender = Side.CALLER
        if token and (watched := self._watched.get(token)):
            watchers = watched.watchers
            sender = Side.CALLER if request.from_.tag == watched.caller_tag else Side.CALLEE
            show(watchers, sender, request.copy(), request)
            if request.method == "BYE":
                self.forget(token)

        delivery = Delivery(outbound, request)
        if transaction:
            delivery = _ProxyRelay(outbound, request, transaction, watchers, sender)
            # A NOTIFY may be what forms the dialog (RFC 6665 §4.3).
            delivery.token = token if request.method == "NOTIFY" else None
        # Our token proves that the dialog is real, but not that its Route is.
        may_send = outbound.trust.may_send
        delivery.start(default, None if may_send(source.remote.host) else may_send)

    def forget(self, token: str) -> None:
        if watched := self._watched.pop(token, None):
            watched.expiry.cancel()


class _ProxyRelay(Relay):
    __slots__ = ("token",)
    token: str | None

    def stamp(self, request: Request, flow: Flow) -> None:
        if self.token:
            self.outbound.router.record_route(request, self.token, self.transaction.flow, flow)

    def translate(self, response: Response) -> Response:
        outgoing = response.copy() if self.watchers else response
        received = self.transaction.request
        if (sent_from := received.get("From") or "") != outgoing.get("From"):
            outgoing.set("From", sent_from)
        if "Via" not in outgoing:
            # Some phones echo only the top Via, as with a 487 built from our CANCEL.
            outgoing.set_all("Via", received.get_all("Via"))
        return outgoing


class _InitialRelay(_ProxyRelay):
    __slots__ = ("proxy",)
    proxy: Proxy

    def pass_back(self, response: Response) -> None:
        if self.token and response.status >= 300:
            self.proxy.forget(self.token)
        super().pass_back(response)

    def fail(self, status: int, why: str) -> None:
        if self.token:
            self.proxy.forget(self.token)
        super().fail(status, why)
