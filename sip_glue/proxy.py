"""The stateful proxy (RFC 3261 §16). A call through it does not depend on what we remember."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

from sip_glue.delivery import Delivery
from sip_glue.endpoint import Flow
from sip_glue.hooks import Call, Side, Watcher
from sip_glue.message import Request, Response
from sip_glue.outbound import Outbound
from sip_glue.relay import Relay, answer, show, without_bypass
from sip_glue.server_transaction import ServerTransaction
from sip_glue.timing import STOPPED, Timer
from sip_glue.uri import Uri

DIALOG_METHODS = ("INVITE", "SUBSCRIBE", "REFER")
MAX_FORKS = 32


@dataclass(slots=True)
class _Watched:
    """A record-routed call that a service follows."""

    watchers: Sequence[Watcher]
    caller_tag: str | None
    is_session: bool
    forks: set[str | None] = field(default_factory=set)  # Answered and not yet ended.
    expiry: Timer = STOPPED


class Proxy:
    def __init__(self, outbound: Outbound) -> None:
        self._outbound = outbound
        self._watched: dict[str, _Watched] = {}

    def __len__(self) -> int:
        return len(self._watched)

    def forward_initial(self, call: Call, transaction: ServerTransaction) -> None:
        outbound, request, options = self._outbound, call.request, self._outbound.options
        relay = _InitialRelay(outbound, request, transaction, call.watchers, Side.CALLER)
        relay.tokens, relay.proxy = (), self
        if options.record_route and request.method in DIALOG_METHODS:
            token = outbound.router.new_token(request.call_id)
            relay.tokens = (token,)
            if call.watchers and self._has_room_for(call.watchers):
                is_session = request.method == "INVITE"
                self._watched[token] = _Watched(call.watchers, request.from_.tag, is_session)
                self._forget_in(options.dialog_timeout, token)
        relay.start(options.next_hop)

    def _has_room_for(self, watchers: Sequence[Watcher]) -> bool:
        held, limit = len(self._watched), self._outbound.options.max_dialogs
        return held < limit // 2 or (held < limit and not all(w.dispensable for w in watchers))

    def forward_in_dialog(
        self,
        request: Request,
        source: Flow,
        transaction: ServerTransaction | None,
        tokens: Sequence[str],
    ) -> None:
        """Send on a request whose own Route entries are gone. An ACK has no transaction."""
        outbound, default, for_b2bua = self._outbound, None, False
        if "Route" not in request:
            uri = Uri.parse(request.uri)
            if not uri.is_sip or outbound.router.is_ours(uri):
                for_b2bua = uri.is_sip and outbound.router.is_own_tag(request.to.tag or "")
                # Otherwise the sender ignored the remote target, and takes us for its next hop.
                default = None if for_b2bua else outbound.options.next_hop
                if not (for_b2bua or default):
                    if transaction:
                        answer(outbound, transaction, 481)
                    return

        sender, watchers = self._show_watchers(request, tokens)
        delivery = Delivery(outbound, request)
        if transaction:
            delivery = _ProxyRelay(outbound, request, transaction, watchers, sender)
            # A NOTIFY may be what forms the dialog (RFC 6665 §4.3).
            delivery.tokens = tokens if request.method == "NOTIFY" else ()
        trusted = for_b2bua or outbound.trust.may_send(source.remote.host)
        delivery.start(default, None if trusted else self._stranger_may_reach)

    def _stranger_may_reach(self, flow: Flow) -> bool:
        """Our token proves that the dialog is real, but not that its Route is.

        We ourselves are excluded, because on its second pass the request would seem trusted.
        """
        outbound, host, port = self._outbound, flow.remote.host, flow.remote.port
        return outbound.trust.may_send(host) and not outbound.around.network.is_local(host, port)

    def _show_watchers(self, request: Request, tokens: Sequence[str]) -> tuple[Side, list[Watcher]]:
        """Return the request's sender, and the watchers in the order that its responses need."""
        sender, on_way_back = Side.CALLER, list[Watcher]()
        for token in tokens:
            if watched := self._watched.get(token):
                sender = Side.CALLER if request.from_.tag == watched.caller_tag else Side.CALLEE
                show(watched.watchers, sender, request.copy(), request)
                on_way_back[:0] = watched.watchers
                if request.method == "BYE" or (not watched.is_session and is_last_notify(request)):
                    watched.forks -= {request.from_.tag, request.to.tag}
                    if not watched.forks:  # Not at once: it may be challenged, or cross another.
                        self._forget_in(self._outbound.around.timing.timeout, token)
        return sender, on_way_back

    def note_final(self, token: str, status: int, callee_tag: str | None = None) -> None:
        watched = self._watched.get(token)
        if watched is None:
            return
        if status < 300 and len(watched.forks) < MAX_FORKS:
            watched.forks.add(callee_tag)
        elif not watched.forks:  # One address may fail after another has answered.
            self._watched.pop(token).expiry.cancel()

    def _forget_in(self, seconds: float, token: str) -> None:
        watched = self._watched[token]
        watched.expiry.cancel()
        forget = partial(self._watched.pop, token)
        watched.expiry = self._outbound.around.clock.call_later(seconds, forget)


def is_last_notify(request: Request) -> bool:
    """RFC 6665 §4.4.1."""
    return (request.get("Subscription-State") or "").lower().startswith("terminated")


class _ProxyRelay(Relay):
    __slots__ = ("tokens",)
    tokens: Sequence[str]  # To record-route with.

    def stamp(self, request: Request, flow: Flow) -> None:
        for token in self.tokens:
            self.outbound.router.record_route(request, token, self.transaction.flow, flow)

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
        if self.watchers and self.tokens and response.status >= 200:
            self.proxy.note_final(self.tokens[0], response.status, response.to.tag)
        super().pass_back(response)

    def fail(self, status: int, why: str) -> None:
        if self.tokens:
            self.proxy.note_final(self.tokens[0], status)
        super().fail(without_bypass(status) if "Privacy" in self.request else status, why)
