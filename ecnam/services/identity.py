"""Who a message says is calling."""

from typing import Final

from ecnam.config.settings import EcnamSettings
from ecnam.numbers import number_in
from ecnam.verstat import parse_verstat
from sip_glue.address import Address
from sip_glue.errors import ParseError
from sip_glue.message import Message, Request
from sip_glue.syntax import parse_params
from sip_glue.uri import Uri

PAI: Final = "P-Asserted-Identity"
ANONYMOUS: Final = Address.parse(
    '"Anonymous" <sip:anonymous@anonymous.invalid>'
)  # TS 23.003 §13.6.

# Each may name the caller a second time, on the network's authority.
OTHER_ASSERTIONS: Final[tuple[str, ...]] = (
    "Remote-Party-ID",
    "P-Preferred-Identity",
    "Identity",
    "Identity-Info",
)
_NO_NAME: Final[tuple[str, ...]] = ("", "anonymous")


def parse_asserted(value: str) -> Address | None:
    """Read one PAI value. It has no parameters of its own, so those of a bare URI are the URI's."""
    try:
        return Address.parse(value if "<" in value else f"<{value}>")
    except ParseError:
        return None


def asserted(message: Message) -> list[Address]:
    return [address for value in message.values(PAI) if (address := parse_asserted(value))]


def is_anonymous_uri(uri: Uri) -> bool:
    return uri.host == "anonymous.invalid" or uri.subscriber.lower() == "anonymous"


def names_nobody(address: Address) -> bool:
    """Stricter than `is_anonymous_uri`: neither the user part nor the name says anything."""
    return address.uri.subscriber.lower() == "anonymous" and address.name.lower() in _NO_NAME


def _is_marked_as_phone(uri: Uri) -> bool:
    return (uri.params.get("user") or "").lower() == "phone"


def search_key(
    identities: dict[str, list[Address]], policy: EcnamSettings, region: str
) -> str | None:
    """Return the caller's E.164 number, given the addresses under "pai" and "from".

    TS 24.196 §4.5.3.3.3 steps 1 to 3, and last a SIP URI from a trunk that omits user=phone.
    """
    for header in policy.search_order:
        marked = unmarked = None
        for address in identities[header]:
            if number := number_in(address.uri, region):
                if address.uri.scheme == "tel":
                    return number
                if _is_marked_as_phone(address.uri):
                    marked = marked or number
                elif not policy.require_user_phone:
                    unmarked = unmarked or number
        if marked or unmarked:
            return marked or unmarked
    return None


def _verstats(addresses: list[Address]) -> list[str]:
    found = []
    for address in addresses:
        uri = address.uri
        if "verstat" not in f"{uri.text}{address.params_text}".lower():
            continue
        for params_text in (uri.user.partition(";")[2], uri.params_text, address.params_text):
            if params_text and (value := parse_params(params_text).get("verstat")):
                found.append(value)
    return found


def verstat_text(identities: dict[str, list[Address]]) -> str | None:
    """PAI counts before From. Where values of one header disagree, a failure counts."""
    found = _verstats(identities["pai"]) or _verstats(identities["from"])
    if len(found) > 1:
        order = ("failed", "passed", "unverified")
        found.sort(key=lambda text: order.index(parse_verstat(text).result))
    return found[0] if found else None


def identities_of(request: Request) -> dict[str, list[Address]]:
    return {"pai": asserted(request), "from": [request.from_]}
