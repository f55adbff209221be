"""Anonymous Communication Rejection (RFC 5079, TS 24.611 §4.5.2.6.2)."""

from ecnam.services.base import IdentityService
from ecnam.services.identity import is_anonymous_uri
from ecnam.services.privacy import is_restricted, privacy_of
from ecnam.services.session import Session
from sip_glue.address import Address
from sip_glue.hooks import Call


def is_anonymous(from_: Address, privacy: frozenset[str]) -> bool:
    """RFC 5079 §3. A missing PAI or a failed verification is not anonymity."""
    return (
        is_restricted(privacy) or is_anonymous_uri(from_.uri) or from_.name.lower() == "anonymous"
    )


class Acr(IdentityService):
    name = "acr"
    cases = ("term",)
    dispensable = True

    async def on_request(self, call: Call, context: Session) -> None:
        request = call.received
        if (
            context.subscriber.acr
            and is_anonymous(request.from_, privacy_of(request))
            and not context.urgent
        ):
            call.respond(433)
            context.note("ACR: the callee rejects anonymous requests (RFC 5079).")
