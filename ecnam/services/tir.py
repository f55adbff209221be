"""Terminating Identification Restriction, at the AS serving the callee (TS 24.608 §4.5.2.9)."""

from ecnam.numbers import identity_of
from ecnam.services import history
from ecnam.services.base import IdentityService
from ecnam.services.callee_privacy import Wishes
from ecnam.services.masking import Audience, Mask
from ecnam.services.privacy import mark_as_served, privacy_of, write_privacy
from ecnam.services.screening import Screen
from ecnam.services.session import Session
from sip_glue.address import Address
from sip_glue.hooks import Call, Passage, Side, Watcher
from sip_glue.message import Message, Response
from sip_glue.proxy import DIALOG_METHODS


class Tir(IdentityService):
    name = "tir"
    cases = ("term",)

    async def on_request(self, call: Call, context: Session) -> None:
        request, policy, tir = call.request, context.settings.tir, context.subscriber.tir
        by_default = tir.restricts_by_default
        if tir.mode == "permanent":
            request.remove_option("Supported", "from-change")
        screen = (
            policy.screen_update
            and not context.subscriber.no_screening
            and request.has_option("Supported", "from-change")
        )
        stay = by_default or screen or (tir.mode == "temporary" and policy.stay_for_temporary)
        if stay and request.method in DIALOG_METHODS:
            call.anchor()
        if screen:
            call.watch(Screen(context, Side.CALLEE, request.to))
            context.note("TIR: the callee's changes of From are screened (TS 24.608 §4.5.2.9).")
        if by_default:
            context.note(f"TIR ({tir.mode}): the callee is restricted (TS 24.608 §4.5.2.9).")
        diverted = tir.mode != "off" and "History-Info" in request and history.diverters(request)
        if stay or diverted or not call.source_in_trust_domain:
            call.watch(_Restriction(call, context, diverted=bool(diverted)))


class _Restriction(Watcher):
    __slots__ = (
        "_diverted",
        "_identities",
        "_initial_cseq",
        "_inside",
        "_mask",
        "_permanent",
        "_region",
        "_wishes",
    )
    hides = Side.CALLEE

    def __init__(self, call: Call, session: Session, *, diverted: bool) -> None:
        tir = session.subscriber.tir
        self._permanent, self._diverted = tir.mode == "permanent", diverted
        self._wishes = Wishes(default=tir.restricts_by_default)
        self._inside, self._initial_cseq = call.source_in_trust_domain, call.received.cseq
        self._identities, self._region = session.identities, session.settings.region
        self._mask = Mask(session.settings, call.received.to, self._identities)

    def on_message(self, passage: Passage) -> None:
        if passage.sender is not Side.CALLEE:
            return
        received, outgoing = passage.received, passage.outgoing
        privacy = privacy_of(received)
        self._mask.learn(received)
        if self._permanent or self._wishes.is_restricted(received, privacy):
            self._restrict(outgoing)
        elif self._diverted and "none" not in privacy and _is_provisional(outgoing):
            # §4.6.7: the diverted-to user has not yet had the chance to say no.
            history.anonymise(outgoing, self._names_callee)

    def _restrict(self, message: Message) -> None:
        answers_initial = isinstance(message, Response) and message.cseq == self._initial_cseq
        if self._inside and answers_initial:
            write_privacy(message, privacy_of(message) | {"id"})
            self._mask.apply(message, Audience.NETWORK)
        else:
            # Whoever serves the caller has left the call by now, or cannot be trusted to remove
            # PAI. The mark goes on the callee's requests too (TS 24.408 §4.5.2.9).
            mark_as_served(message)
            self._mask.apply(message, Audience.PARTY)

    def _names_callee(self, entry: Address) -> bool:
        return identity_of(entry.uri, self._region) in self._identities


def _is_provisional(message: Message) -> bool:
    return isinstance(message, Response) and message.status < 200
