"""Originating Identification Presentation, at the AS serving the callee (TS 24.607 §4.5.2.9)."""

from enum import Enum, auto

from ecnam.config.settings import Settings
from ecnam.numbers import identity_of
from ecnam.services import history
from ecnam.services.base import ImmediateService
from ecnam.services.identity import OTHER_ASSERTIONS, PAI, asserted, is_anonymous_uri
from ecnam.services.masking import Audience, hide_caller
from ecnam.services.privacy import is_restricted, mark_as_served, privacy_of, write_privacy
from ecnam.services.session import Session
from ecnam.subscriber import Presentation as Subscription
from sip_glue.hooks import Call, Passage, Side, Watcher
from sip_glue.message import Message, Request


class Presentation(Enum):
    ALLOWED = auto()
    WITHHELD = auto()
    NOT_SUBSCRIBED = auto()


def decide_presentation(privacy: frozenset[str], subscription: Subscription) -> Presentation:
    """Say whether the callee may learn who is calling (§4.5.2.9, §4.6.4)."""
    if not subscription.active:
        return Presentation.NOT_SUBSCRIBED
    if is_restricted(privacy) and not subscription.override:
        return Presentation.WITHHELD
    return Presentation.ALLOWED


def remove_assertions(message: Message) -> None:
    message.remove(PAI, "Privacy", *OTHER_ASSERTIONS)


def pai_differs_from_from(request: Request, settings: Settings) -> bool:
    """The option for lines that can show one identity only. From has to be worth showing."""
    uri = request.from_.uri
    sender = "" if is_anonymous_uri(uri) else identity_of(uri, settings.region) or ""
    identities = {identity_of(address.uri, settings.region) for address in asserted(request)}
    eligible = sender.startswith(settings.oip.mismatch_prefixes or ("+", "sip:"))
    return eligible and bool(identities) and sender not in identities


class Oip(ImmediateService):
    name = "oip"
    cases = ("term",)

    def serve(self, call: Call, context: Session) -> None:
        request, settings, oip = call.request, context.settings, context.subscriber.oip
        privacy = privacy_of(request)
        presentation = decide_presentation(privacy, oip)
        if oip.active and oip.override:
            if "Privacy" in request:
                request.remove("Privacy")
                request.remove_option("Proxy-Require", "privacy")
                call.watch(Override())
                context.note("OIP: the callee's category overrides privacy (TS 24.607 §4.6.4).")
            return

        if history.hide_private_entries(request):
            context.note("OIP: private diversion entries are made anonymous (RFC 7044 §10.1.2).")
        if presentation is Presentation.WITHHELD:
            audience = Audience.PARTY if settings.oip.remove_pai else Audience.SERVING_NODE
            mark_as_served(request)
            self._hide(call, context, audience)
            context.note("OIP: the caller is hidden for the whole dialog (TS 24.607 §4.5.2.9).")
        elif presentation is Presentation.NOT_SUBSCRIBED:
            if is_restricted(privacy) or settings.oip.anonymise_when_inactive:
                self._hide(call, context, Audience.PARTY)
            remove_assertions(request)
            call.watch(NotSubscribed())
            context.note("OIP is not active: PAI and Privacy are removed (TS 24.607 §4.5.2.9).")
        else:
            if "history" in privacy:
                write_privacy(request, privacy - {"history"})
            if settings.oip.drop_pai_on_mismatch and pai_differs_from_from(request, settings):
                request.remove(PAI)
                context.note("OIP: PAI differs from From, and is removed (TS 24.607 §4.5.2.9).")

    def _hide(self, call: Call, session: Session, audience: Audience) -> None:
        hide_caller(call, session.settings, audience)
        # The mask takes every Call-Info, and ours is the only one known to name nobody.
        for value in session.call_info:
            call.request.add("Call-Info", value)


class NotSubscribed(Watcher):
    __slots__ = ()
    saved_as = "oip-not-subscribed"

    def on_message(self, passage: Passage) -> None:
        if passage.sender is Side.CALLER:
            remove_assertions(passage.outgoing)


class Override(Watcher):
    __slots__ = ()
    saved_as = "oip-override"

    def on_message(self, passage: Passage) -> None:
        if passage.sender is Side.CALLER:
            passage.outgoing.remove("Privacy")
