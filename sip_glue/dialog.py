"""A pair of legs, and the requests that cross between them.

CSeq numbers cross unchanged, and every request is answered by the far party. So PRACK, glare
and session timers work end to end, with nothing here to keep in step.
"""

from collections.abc import Callable, Sequence

from sip_glue.address import Address
from sip_glue.delivery import Delivery
from sip_glue.endpoint import Flow
from sip_glue.hooks import Side, Watcher
from sip_glue.leg import Leg, hide_contact, put_own_contact, readdress_response
from sip_glue.message import Message, Request, Response
from sip_glue.outbound import Outbound
from sip_glue.proxy import is_last_notify
from sip_glue.relay import Relay, answer, show
from sip_glue.routing import spend_hop
from sip_glue.server_transaction import ServerTransaction
from sip_glue.stand_in import StandIn
from sip_glue.syntax import read_int
from sip_glue.timing import STOPPED

_TARGET_REFRESH = ("INVITE", "UPDATE", "SUBSCRIBE", "NOTIFY", "REFER")
_SUBSCRIPTION = ("SUBSCRIBE", "NOTIFY", "REFER")
_SESSION_REFRESH = ("INVITE", "UPDATE")
_CHALLENGES = (401, 407)


class Dialog:
    __slots__ = (
        "_expiry",
        "_held_bye",
        "_lifetime",
        "_on_end",
        "callee",
        "caller",
        "confirmed",
        "ended",
        "has_session",
        "has_subscription",
        "outbound",
        "stand_in",
        "watchers",
    )

    def __init__(
        self,
        outbound: Outbound,
        watchers: Sequence[Watcher],
        legs: tuple[Leg, Leg],
        method: str,
        on_end: Callable[[], None],
    ) -> None:
        self.outbound, self.watchers, self._on_end = outbound, watchers, on_end
        self.caller, self.callee = legs
        self.has_session = method == "INVITE"
        self.has_subscription = not self.has_session
        self.confirmed = self.ended = False
        self.stand_in: StandIn | None = None
        self._lifetime = outbound.options.dialog_timeout
        self._expiry = STOPPED
        self._held_bye: Request | None = None

    def leg(self, side: Side) -> Leg:
        return self.caller if side is Side.CALLER else self.callee

    def confirm(self, message: Message) -> None:
        """Take the 2xx to the initial request, or a NOTIFY that overtook it."""
        self.confirmed = True
        self._read_lifetime(message)
        # The callee should give up on an ACK after 64*T1. If it is gone too, we tidy up.
        unacknowledged = 2 * self.outbound.around.timing.timeout
        if self.has_session:
            self.expire_in(unacknowledged)
        else:
            self.expire_in(0 if _declines_subscription(message) else self._lifetime)

    def receive(self, sender: Side, transaction: ServerTransaction) -> None:
        request = transaction.request
        if request.method in _TARGET_REFRESH:
            self.leg(sender).refresh_target(request)
        if not any(w.on_dialog_request(self, sender, transaction) for w in self.watchers):
            self.pass_on(sender, transaction)

    def pass_on(self, sender: Side, transaction: ServerTransaction) -> None:
        method = transaction.request.method
        if self.ended or not (self.has_session or method in _SUBSCRIPTION):
            self.answer(transaction, 481)
        elif self._held_bye:
            self._answer_during_hold(sender, transaction)
        else:
            outgoing = self._cross(transaction.request, sender)
            _DialogRelay(self, outgoing, transaction, sender).start()

    def receive_ack(self, ack: Request, sender: Side) -> None:
        if self.stand_in and sender is Side.CALLEE and self.stand_in.absorb_ack(ack):
            return
        if self.confirmed and self.has_session:
            self.expire_in(self._lifetime)
        self._send_bare(ack, sender)

    def _send_bare(self, request: Request, sender: Side) -> None:
        """Send on a request whose answer nobody waits for, and which needs no Contact."""
        outgoing = self._cross(request, sender)
        outgoing.remove("Contact")
        Delivery(self.outbound, outgoing).start()

    def _cross(self, request: Request, sender: Side) -> Request:
        near, far = self.leg(sender), self.leg(sender.other)
        outgoing = request.copy()
        far.address(outgoing)
        spend_hop(outgoing)
        if far.takes_from_change and _changes_from(request, near):
            outgoing.set("From", str(request.from_.with_tag(far.local_tag)))
        hide_contact(outgoing)
        show(self.watchers, sender, request, outgoing)
        return outgoing

    def settle(self, request: Request, sent: Request, sender: Side, response: Response) -> None:
        """Learn from a response to a request that crossed."""
        near, far = self.leg(sender), self.leg(sender.other)
        method, status = request.method, response.status
        if status < 300 and method in _TARGET_REFRESH:
            far.refresh_target(response)
        if status < 200 or self.ended:
            return
        if status < 300 and method in _SESSION_REFRESH:
            self._read_lifetime(response)
            if _changes_from(request, near) and far.takes_from_change:  # RFC 4916 §4.4.1.
                near.remote, far.local = request.get("From") or "", sent.get("From") or ""
        elif status < 300 and method == "SUBSCRIBE" and not self.has_session:
            self._read_lifetime(response)
        elif status < 300 and method in ("REFER", "SUBSCRIBE"):
            self.has_subscription |= not _declines_subscription(response)
        self.conclude(request, status)

    def conclude(self, request: Request, status: int) -> None:
        """End whichever use of the dialog a final status ends (RFC 5057)."""
        method = request.method
        if method in _SUBSCRIPTION:
            if is_last_notify(request) or status == 481:
                self.has_subscription = False
        elif method == "BYE" and status not in _CHALLENGES:
            self.has_session = False
            # A transfer's last NOTIFY may follow the BYE, but not by long.
            self._lifetime = self.outbound.around.timing.c
        if not (self.has_session or self.has_subscription):
            self.end()
        elif status == 481 and self.confirmed and method in (*_SESSION_REFRESH, "INFO"):
            self.expire_in(self.outbound.around.timing.timeout)  # Time for the sender's BYE.
        elif self.confirmed and (status < 300 or method == "BYE"):
            self.expire_in(self._lifetime)

    def _read_lifetime(self, response: Message) -> None:
        """RFC 4028 §10 for a session, RFC 6665 §4.2.2 for a subscription."""
        promised = response.get("Session-Expires" if self.has_session else "Expires") or ""
        seconds = read_int(promised.partition(";")[0].strip())
        self._lifetime = self.outbound.options.dialog_timeout
        if seconds is not None:
            self._lifetime = min(self._lifetime, seconds + self.outbound.around.timing.timeout)

    def hold_bye(self, transaction: ServerTransaction, seconds: float) -> None:
        """Let the caller go now, and the callee only after a while."""
        self.answer(transaction, 200)
        if self._held_bye is None:
            self._held_bye = transaction.request
            self._expiry.cancel()
            self._expiry = self.outbound.around.clock.call_later(seconds, self.release_bye)

    def release_bye(self) -> None:
        if self._held_bye and not self.ended:
            self._send_bare(self._held_bye, Side.CALLER)
            self.end()

    def answer(self, transaction: ServerTransaction, status: int, warning: str = "") -> None:
        answer(self.outbound, transaction, status, warning)

    def _answer_during_hold(self, sender: Side, transaction: ServerTransaction) -> None:
        method = transaction.request.method
        if sender is Side.CALLER or method not in ("BYE", *_SESSION_REFRESH, "INFO", "OPTIONS"):
            self.answer(transaction, 481 if sender is Side.CALLER else 480)
        elif method in _SESSION_REFRESH:
            self.answer_for_caller(transaction)
        else:
            self.answer(transaction, 200)
            if method == "BYE":
                self.end()

    def answer_for_caller(self, transaction: ServerTransaction) -> None:
        """Accept the callee's re-INVITE or UPDATE without the caller hearing of it."""
        if self.ended or self.stand_in is None:
            self.answer(transaction, 481 if self.ended else 488)
        else:
            silent = self._held_bye is not None
            self.stand_in.accept(transaction, self.callee.local_tag, silent=silent)

    def expire_in(self, seconds: float) -> None:
        if not (self.ended or self._held_bye):
            self._expiry.cancel()
            self._expiry = self.outbound.around.clock.call_later(seconds, self._expire)

    def _expire(self) -> None:
        if self.confirmed and self.has_session:
            for leg in (self.caller, self.callee):
                bye = leg.new_request("BYE")
                bye.add("Reason", 'SIP;cause=408;text="Session expired"')
                Delivery(self.outbound, bye).start()
        self.end()

    def end(self) -> None:
        if not self.ended:
            self.ended = True
            self._expiry.cancel()
            self._expiry = STOPPED
            on_end, self._on_end = self._on_end, _nothing  # No cycle is left for the collector.
            on_end()


def _nothing() -> None:
    """A dialog ends only once."""


def _declines_subscription(message: Message) -> bool:
    """RFC 4488 §4."""
    return (message.get("Refer-Sub") or "").lower().startswith("false")


def _changes_from(request: Request, leg: Leg) -> bool:
    return (
        request.method in _SESSION_REFRESH
        and request.from_.uri.text != Address.parse(leg.remote).uri.text
    )


class _DialogRelay(Relay):
    __slots__ = ("_dialog",)

    def __init__(
        self, dialog: Dialog, request: Request, transaction: ServerTransaction, sender: Side
    ) -> None:
        super().__init__(dialog.outbound, request, transaction, dialog.watchers, sender)
        self._dialog = dialog

    def stamp(self, request: Request, flow: Flow) -> None:
        if "Contact" in request or request.method in _TARGET_REFRESH:
            sent_by = self.outbound.around.network.sent_by(flow)
            put_own_contact(request, sent_by, self._dialog.leg(self.sender.other).local_tag)

    def translate(self, response: Response) -> Response:
        received = self.transaction.request
        if not self.transaction.answered:
            self._dialog.settle(received, self.request, self.sender, response)
        outgoing = readdress_response(response, received)
        if response.status >= 300:
            outgoing.remove("Contact")
        hide_contact(outgoing)
        return outgoing

    def pass_back(self, response: Response) -> None:
        refreshes = 200 <= response.status < 300 and self.request.method in _TARGET_REFRESH
        if refreshes or "Contact" in response:
            sent_by = self.outbound.around.network.sent_by(self.transaction.flow)
            put_own_contact(response, sent_by, self._dialog.leg(self.sender).local_tag)
        super().pass_back(response)

    def fail(self, status: int, why: str) -> None:
        self._dialog.conclude(self.transaction.request, status)
        super().fail(status, why)
