"""Whom a request is served for, and what the services have found out about it."""

from dataclasses import dataclass, field
from typing import Literal

from ecnam.config.settings import Settings
from ecnam.decision import Decision
from ecnam.numbers import identity_of
from ecnam.parties import Callee, Caller
from ecnam.services.identity import asserted
from ecnam.services.mcid_calls import TraceableCall
from ecnam.subscriber import Profile, Subscriber
from sip_glue.address import Address
from sip_glue.hooks import Call
from sip_glue.message import Request
from sip_glue.uri import VISUAL_SEPARATORS, Uri

Case = Literal["orig", "orig-cdiv", "term"]


@dataclass(slots=True)
class ServedUser:
    case: Case
    uris: list[Uri]  # The user's identities in this request, the most certain first.


def find_served_user(call: Call) -> ServedUser:
    """RFC 5502 §6, RFC 8498 §4 and TS 24.229 §5.7.1.3A."""
    request = call.received
    stated = Address.parse_or_none(request.first("P-Served-User"))
    params, uris = (stated.params, [stated.uri]) if stated else ({}, [])
    if "orig-cdiv" in params:
        return ServedUser("orig-cdiv", uris)
    by_route = "orig" if call.own_route and "orig" in call.own_route.params else "term"
    if (params.get("sescase") or by_route).lower() == "orig":
        uris += [address.uri for address in asserted(request)]
        return ServedUser("orig", uris or [request.from_.uri])
    return ServedUser("term", [*uris, Uri.parse(request.uri)])


def _is_emergency_number(request: Request, settings: Settings) -> bool:
    digits = Uri.parse(request.uri).subscriber
    if not digits.lstrip("+").isdigit():
        digits = digits.translate(VISUAL_SEPARATORS)
    return digits in settings.emergency_spellings


def is_emergency_call(request: Request, case: Case, settings: Settings) -> bool:
    """RFC 5031 §4.2, or a number that the served user dialled.

    A callee with such a number may be just an extension, so there privacy still holds.
    """
    uri = request.uri.lower()
    if uri == "urn:service:sos" or uri.startswith("urn:service:sos."):
        return True
    return case != "term" and _is_emergency_number(request, settings)


def is_urgent(request: Request, settings: Settings) -> bool:
    """A PSAP's call-back (RFC 7090 §4), or a call to a PSAP: never refused, labelled or held up."""
    is_callback = (request.get("Priority") or "").lower() == "psap-callback"
    return is_callback or _is_emergency_number(request, settings)


@dataclass(slots=True)
class Session:
    settings: Settings
    served: ServedUser
    keys: list[str]  # The served user's identities in this request, as subscriber keys.
    profile: Profile
    emergency: bool
    urgent: bool
    dry_run: bool = False
    subscriber: Subscriber = field(init=False)
    callee: Callee = field(init=False)
    caller: Caller | None = None
    decision: Decision | None = None
    diverted: bool = False
    traceable: TraceableCall | None = None
    call_info: list[str] = field(default_factory=list)  # The values that eCNAM added.
    reasons: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.subscriber = self.profile.settings
        self.callee = Callee.of(self.profile, self.keys)

    @property
    def identities(self) -> frozenset[str]:
        """Every key by which the served user is known."""
        provisioned = [self.profile.identity] if self.profile.identity else []
        return frozenset((*self.keys, *provisioned, *self.subscriber.aliases))

    def is_served_user(self, uri: Uri) -> bool:
        return identity_of(uri, self.settings.region) in self.identities

    def note(self, reason: str) -> None:
        """Say what a service did and why. `explain` prints it, and it counts as an invocation."""
        self.reasons.append(reason)
