"""Enhanced Calling Name, at the AS serving the callee (TS 24.196 §4.5.3.3, §4.6)."""

from collections.abc import Callable
from functools import partial

from ecnam.config.settings import EcnamSettings
from ecnam.decision import Decider, Decision
from ecnam.numbers import number_in
from ecnam.parties import Caller
from ecnam.services import call_info, history
from ecnam.services.base import IdentityService
from ecnam.services.identity import (
    PAI,
    identities_of,
    is_anonymous_uri,
    parse_asserted,
    search_key,
    verstat_text,
)
from ecnam.services.privacy import is_restricted, privacy_of
from ecnam.services.session import Session
from ecnam.verstat import Verstat, parse_verstat
from sip_glue.address import Address
from sip_glue.hooks import Call
from sip_glue.message import Request
from sip_glue.syntax import quote


def read_caller(request: Request, session: Session) -> Caller:
    settings, oip = session.settings, session.subscriber.oip
    identities = identities_of(request)
    number = search_key(identities, settings.ecnam, settings.region)
    addresses = identities["pai"] + identities["from"]
    # A network upstream that served the privacy leaves nothing but an anonymous From.
    nameless = number is None and all(is_anonymous_uri(address.uri) for address in addresses)
    private = is_restricted(privacy_of(request))
    overridden = private and oip.active and oip.override
    caller = Caller(number, with_attestation(parse_verstat(verstat_text(identities)), request))
    caller.restricted, caller.overridden = (private and not overridden) or nameless, overridden
    caller.anonymous_from = is_anonymous_uri(addresses[-1].uri)
    caller.forwarded = bool(history.diverters(request))
    for address in addresses:
        if address.name_text:
            caller.received_name = address.name
            break
    return caller


def with_attestation(verstat: Verstat, request: Request) -> Verstat:
    """TS 24.229 §7.2.18, and the header that carriers outside 3GPP use for the same."""
    level = request.get("Attestation-Info") or request.get("P-Attestation-Indicator")
    if (
        level
        and not verstat.attestation
        and (level := level.strip('" ').upper()) in ("A", "B", "C")
    ):
        return verstat._replace(attestation=level)
    return verstat


def write_name(request: Request, name: str, policy: EcnamSettings) -> None:
    """Put the name where the policy says. Elsewhere a received name goes, unless it is kept."""
    quoted = f"{quote(name)} " if name else ""
    in_from = quoted if "from" in policy.name_in else ""
    in_pai = quoted if "pai" in policy.name_in else ""
    from_ = request.from_
    request.set("From", f"{in_from}<{from_.uri.text}>{from_.params_text}")
    request.edit(PAI, partial(_renamed, in_pai, parse_asserted))
    if "Remote-Party-ID" in request:
        request.edit("Remote-Party-ID", partial(_renamed, in_pai, Address.parse_or_none))
    request.remove("P-Preferred-Identity")  # RFC 3325 §6.


def _renamed(name: str, parse: Callable[[str], Address | None], value: str) -> str | None:
    """RFC 5876 §4.5: what cannot be read is not forwarded."""
    address = parse(value)
    return f"{name}<{address.uri.text}>{address.params_text}" if address else None


def screen_call_info(
    request: Request, caller: Caller, decision: Decision, policy: EcnamSettings
) -> bool:
    """Drop received cards and pictures that would contradict us. Say whether ours may be added."""
    values = request.values("Call-Info")
    if not values:
        return True
    unwanted: tuple[str, ...] = ("jcard", "card")
    flagged = decision.risk.action != "allow"
    if flagged:  # A label from upstream may say "trusted", and a phone shows only one.
        request.edit("Call-Info", lambda value: None if call_info.is_label(value) else value)
    # A caller's own card would be shown instead of a warning or of Anonymous, signed or not.
    suspect = flagged or decision.outcome in ("verification_failed", "anonymous")
    if suspect or "logo" in decision.metadata:
        unwanted += ("icon",)
    if not suspect:
        cards = [value for value in values if call_info.purpose_of(value) == "jcard"]
        # Without a verifier's pass, "verified" is only the caller's word.
        verified = caller.verstat.result == "passed" and any(map(call_info.is_verified, values))
        if verified or (cards and policy.received_name == "prefer"):
            return False  # RFC 9796 §4: rich call data are neither changed nor added to.
    request.edit("Call-Info", lambda v: None if call_info.purpose_of(v) in unwanted else v)
    return True


class Ecnam(IdentityService):
    name = "ecnam"
    cases = ("term",)
    dispensable = True

    def __init__(self, decider: Decider) -> None:
        self._decider = decider

    async def on_request(self, call: Call, context: Session) -> None:
        request, settings = call.request, context.settings
        if request.method != "INVITE" or context.urgent or not context.callee.sees_labels:
            return
        policy = settings.ecnam
        caller = context.caller = read_caller(request, context)
        if policy.diverting_name == "off" or caller.restricted or call.hurried:
            decision = await self._decider.decide(caller, context.callee, hurried=call.hurried)
        else:
            decision = await self._decide_with_diverter(request, caller, context)
        context.decision = decision

        write_name(request, decision.display_name, policy)
        rich_data = screen_call_info(request, caller, decision, policy)
        warning = self._decider.warning_for(caller, context.callee, decision)
        context.call_info = call_info.values_for(
            decision, warning, policy.warning_icon, rich_data=rich_data
        )
        for value in context.call_info:
            request.add("Call-Info", value)
        context.note(f"eCNAM: {decision.why} (TS 24.196 §4.5.3.3)")

    async def _decide_with_diverter(
        self, request: Request, caller: Caller, session: Session
    ) -> Decision:
        """Also name the diverting user, in that user's own entry (§4.6.10)."""
        choice, diverters = session.settings.ecnam.diverting_name, history.diverters(request)
        diverter = diverters[0 if choice == "first" else -1] if diverters else None
        number = diverter and number_in(diverter.entry.uri, session.settings.region)
        if diverter is None or diverter.private or not number:
            return await self._decider.decide(caller, session.callee)
        decision, name = await self._decider.decide_with_diverter(caller, session.callee, number)
        entry = diverter.entry
        request.edit(
            diverter.header,
            lambda value: (
                str(entry.with_name(name)) if Address.parse_or_none(value) == entry else value
            ),
        )
        return decision
