"""Follows an MCID subscriber's incoming call (TS 24.616 §4.5.2.5.2, §4.5.2.5.3, §4.6)."""

import asyncio
import re
from collections.abc import Callable
from functools import partial

from ecnam.config.settings import McidSettings
from ecnam.mcid.record import Invocation
from ecnam.services import history, mcid_body
from ecnam.services.mcid_calls import RecentCalls, TraceableCall
from sip_glue.bridge import Bridge
from sip_glue.dialog import Dialog
from sip_glue.errors import ParseError
from sip_glue.hooks import Call, Passage, Side, Watcher
from sip_glue.message import Message, Request, Response
from sip_glue.server_transaction import ServerTransaction
from sip_glue.stand_in import sdp_of
from sip_glue.timing import STOPPED

# Answered elsewhere, or diverted by a server upstream (RFC 3326, TS 24.604 §4.5.2.6.3).
_NOT_MISSED = re.compile(r"SIP\s*;\s*cause\s*=\s*(?:200|302|408)\b", re.IGNORECASE)


class McidWatcher(Watcher):
    __slots__ = (
        "_ask_identity",
        "_bridge",
        "_clock",
        "_diverters_before",
        "_holds_bye",
        "_missed",
        "_policy",
        "_reached",
        "_recent",
        "_referred",
        "_temporary",
        "_traceable",
        "_waiting",
    )

    def __init__(
        self,
        call: Call,
        traceable: TraceableCall,
        recent: RecentCalls,
        policy: McidSettings,
        *,
        temporary: bool,
        holds_bye: bool,
        ask_identity: bool,
    ) -> None:
        self._traceable, self._recent, self._policy = traceable, recent, policy
        self._temporary, self._ask_identity, self._clock = temporary, ask_identity, call.clock
        self._diverters_before = len(history.diverters(call.received))
        self._bridge: Bridge | None = None
        self._reached = self._referred = False
        self._missed, self._holds_bye = True, holds_bye
        self._waiting = STOPPED  # T(O-ID).

    def on_sent(self) -> None:
        # Only now, so that a call which ACR turned away does not hide the one before it.
        self._reached = True
        self._recent.remember(self._traceable, self._clock)

    def _note_ringing(self) -> None:
        if not (self._traceable.rang or self._traceable.given_away):
            self._traceable.rang = True
            self._recent.remember(self._traceable, self._clock)

    def on_bridged(self, bridge: Bridge) -> None:
        self._bridge = bridge
        bridge.prepare_stand_in()
        if self._ask_identity:
            self._start_waiting()  # Also for the PRACK, which may never come.
            bridge.open_early_dialog(on_ready=self._request_identity, on_info=self._take_identity)

    def on_outcome(self, status: int) -> None:
        self._waiting.cancel()
        traceable = self._traceable
        if not self._reached:
            return
        traceable.answered = status < 300
        if status < 300 or status == 487:
            self._note_ringing()
        if status >= 300 or not (self._bridge or self._temporary):
            self._recent.begin_period(traceable, self._clock)
        wanted = self._temporary and self._policy.trace_unanswered and status >= 300
        if wanted and traceable.rang and self._missed and not traceable.given_away:
            traceable.invoke("unanswered")  # §4.1, §4.6.7.3 to .5.

    def on_end(self) -> None:
        self._bridge = None
        self._recent.begin_period(self._traceable, self._clock)

    def on_message(self, passage: Passage) -> None:
        mcid_body.remove_body(passage.outgoing)  # §4.1: none of it is for either phone.
        message = passage.received
        if isinstance(message, Response):
            if passage.sender is Side.CALLEE and message.cseq[1] == "INVITE":
                self._note_progress(message)
            elif passage.sender is Side.CALLER and message.cseq[1] == "REFER":
                self._referred |= 200 <= message.status < 300
        elif isinstance(message, Request) and passage.sender is Side.CALLER:
            if message.method == "CANCEL":
                # The caller could have written it, so it never stops the subscriber's own trace.
                self._missed = not any(map(_NOT_MISSED.match, message.values("Reason")))
            elif self._referred and _reports_transfer(message):
                self._traceable.given_away = True

    def _note_progress(self, response: Response) -> None:
        diverted = len(history.diverters(response)) > self._diverters_before
        if not self._traceable.answered and (diverted or response.status in (181, 302)):
            self._traceable.given_away = True
        elif response.status < 200:
            self._note_ringing()

    def on_dialog_request(
        self, dialog: Dialog, sender: Side, transaction: ServerTransaction
    ) -> bool:
        method = transaction.request.method
        if sender is Side.CALLEE:
            return method in ("INVITE", "UPDATE", "INFO") and self._trace(dialog, transaction)
        if method == "INFO" and _has_mcid_body(transaction.request):
            self._take_identity(transaction.request, partial(dialog.answer, transaction))
            return True
        holds = self._holds_bye and not self._traceable.given_away
        if method == "BYE" and holds and dialog.confirmed and dialog.has_session:
            dialog.hold_bye(transaction, self._policy.bye_hold_s)
            return True
        return False

    def _trace(self, dialog: Dialog, transaction: ServerTransaction) -> bool:
        """Take the callee's request if it has to do with MCID (§4.5.2.12.1)."""
        request, traceable = transaction.request, self._traceable
        try:
            body = mcid_body.find_body(request)
            asked = body is not None and mcid_body.asks_for_trace(body)
        except ParseError as error:
            dialog.answer(transaction, 400, str(error))
            return True
        if asked and traceable.given_away:
            dialog.answer(transaction, 403, "the call was diverted or transferred")
            return True

        how: Invocation | None = "mcid_request" if asked else None
        implied = self._temporary and self._policy.any_reinvite and request.method == "INVITE"
        if body is None:
            if not implied or traceable.given_away:
                return False
            how = "any_reinvite"

        def go_on(stored: asyncio.Future[bool] | None = None) -> None:
            if asked and stored and (stored.cancelled() or not stored.result()):
                dialog.answer(transaction, 500, "the trace is not stored yet")
            # With nothing else in it, the request would only tell the caller that something is up.
            elif body is None or sdp_of(request):
                dialog.pass_on(Side.CALLEE, transaction)
            elif request.method == "INFO":
                dialog.answer(transaction, 200)
            else:
                dialog.answer_for_caller(transaction)

        if how:
            traceable.invoke(how).add_done_callback(go_on)  # The 200 says that it is on disk.
        else:
            go_on()
        return True

    def _request_identity(self) -> None:
        if self._bridge and self._bridge.early:
            self._start_waiting()
            self._bridge.early.send_info(
                mcid_body.IDENTITY_REQUEST, mcid_body.MEDIA_TYPE, self._stop_waiting
            )

    def _start_waiting(self) -> None:
        self._waiting.cancel()
        self._waiting = self._clock.call_later(self._policy.identity_wait_s, self._stop_waiting)

    def _stop_waiting(self) -> None:
        self._waiting.cancel()
        if self._bridge:
            self._bridge.release_ringing()

    def _take_identity(self, info: Request, answer: Callable[[int, str], None]) -> None:
        try:
            body = mcid_body.find_body(info)
            response = None if body is None else mcid_body.read_identity_response(body)
        except ParseError as error:
            answer(400, str(error))
            return

        def go_on(_: object = None) -> None:
            answer(200, "")
            if response:
                self._stop_waiting()

        # Unasked, it is only the caller's claim, and no evidence.
        if response and self._ask_identity and (stored := self._traceable.add_identity(response)):
            stored.add_done_callback(go_on)
        else:
            go_on()


def _has_mcid_body(message: Message) -> bool:
    try:
        return mcid_body.find_body(message) is not None
    except ParseError:
        return True


def _reports_transfer(request: Request) -> bool:
    """RFC 3515 §2.4.5."""
    return request.method == "NOTIFY" and request.body.lstrip().startswith(b"SIP/2.0 2")
