"""Hides one party in whatever it sends (RFC 3323 §5, RFC 5379 §4 and §5).

Headers that are known to identify go in any case. Then every other header is searched for the
party's numbers and names, because each vendor has its own.
"""

from collections.abc import Iterable
from enum import Enum, auto

from ecnam.config.settings import Settings
from ecnam.services import history
from ecnam.services.bodies import scrub_body
from ecnam.services.identity import ANONYMOUS, OTHER_ASSERTIONS, PAI
from ecnam.services.privacy import privacy_of, write_privacy
from ecnam.services.traces import Traces
from sip_glue.address import Address
from sip_glue.hooks import Call, Passage, Side, Watcher
from sip_glue.message import Message, Request


def _keys(*names: str) -> frozenset[str]:
    return frozenset(name.lower() for name in names)


_USER_HEADERS = _keys(
    *("Subject", "Call-Info", "Organization", "User-Agent", "Server", "Reply-To", "In-Reply-To"),
    *("Warning", "Alert-Info", "Error-Info", "User-to-User"),
)
_NETWORK_HEADERS = _keys(
    PAI,
    *OTHER_ASSERTIONS,
    *("P-Access-Network-Info", "Cellular-Network-Info", "P-Visited-Network-ID", "P-Charge-Info"),
    *("Geolocation", "Geolocation-Routing", "Origination-Id", "P-Origination-Id"),
    *("Authorization", "Proxy-Authorization", "P-Associated-URI"),
)
# The call cannot do without these. The B2BUA replaces those that could identify anyone.
_STRUCTURE = _keys(
    *("Via", "Route", "Record-Route", "From", "To", "Call-ID", "CSeq", "Max-Forwards", "Contact"),
    *("Content-Type", "Content-Length", "RSeq", "RAck", "Privacy", *history.HEADERS),
    *("Replaces", "Join", "Target-Dialog", "Session-Expires", "Min-SE", "Expires"),
)
# Made of protocol words, one of which could be someone's name.
_VOCABULARY = _keys(
    *("Supported", "Require", "Proxy-Require", "Allow", "Allow-Events", "Accept", "Event"),
    *("Accept-Contact", "Subscription-State", "P-Asserted-Service", "P-Early-Media", "Priority"),
    *("Recv-Info", "Info-Package", "Content-Disposition", "Resource-Priority"),
)


class Audience(Enum):
    NETWORK = auto()  # Inside the trust domain: what the network asserts stays, marked private.
    SERVING_NODE = auto()  # An S-CSCF that removes PAI itself. All else goes.
    PARTY = auto()


class Mask:
    __slots__ = ("_also_remove", "_shown", "_traces")

    def __init__(self, settings: Settings, shown: Address, known_as: Iterable[str] = ()) -> None:
        """`shown` is the party's address as the other side knows it."""
        self._shown, self._also_remove = shown, settings.oip.remove_headers
        self._traces = Traces(settings.region)
        for key in known_as:
            self._traces.learn_identity(key)

    def learn(self, received: Message) -> None:
        self._traces.learn(received)

    def apply(self, message: Message, audience: Audience) -> None:
        traces, for_network = self._traces, audience is Audience.NETWORK

        def unwanted(key: str, value: str) -> bool:
            if key in _STRUCTURE:
                return False
            if key == "p-asserted-identity":
                return audience is Audience.PARTY
            if for_network and (key in _NETWORK_HEADERS or key.startswith("p-")):
                return False
            if key in _USER_HEADERS or key in _NETWORK_HEADERS:
                return True
            return traces.number_in(value) if key in _VOCABULARY else traces.found_in(value)

        if "Referred-By" in message and message.cseq[1] == "REFER":
            message.set("Referred-By", str(ANONYMOUS))
        message.remove_if(unwanted)
        if not for_network:
            message.remove(*self._also_remove)
        if PAI in message and (privacy := privacy_of(message)).isdisjoint({"id", "header"}):
            write_privacy(message, privacy | {"id"})
        self._show_as_known(message)
        message.edit("Contact", self._scrub_contact)
        history.anonymise(message, lambda entry: traces.found_in(f"{entry.name} {entry.uri}"))
        scrub_body(message, traces, for_network=for_network)

    def _show_as_known(self, message: Message) -> None:
        if isinstance(message, Request):
            message.set("From", str(self._shown.with_tag(message.from_.tag)))
        elif (to := message.to).name not in ("", self._shown.name):
            message.set("To", str(to.with_name(self._shown.name)))

    def _scrub_contact(self, value: str) -> str | None:
        """For a Contact that no B2BUA replaces. It has to stay usable, so it keeps its host."""
        contact = Address.parse_or_none(value)
        if contact is None:
            return None
        uri, reveals = contact.uri, self._traces.found_in
        dialled = self._shown.uri.subscriber
        if reveals(uri.user) and uri.subscriber.lstrip("+") not in dialled:
            if not uri.is_sip:
                return None
            uri = uri.with_user("")
        private = self._traces.number_in(contact.params_text)
        return str(Address("", uri, "" if private else contact.params_text))


class _CallerMask(Watcher):
    __slots__ = ("_audience", "_mask")
    hides = True

    def __init__(self, mask: Mask, audience: Audience) -> None:
        self._mask, self._audience = mask, audience

    def on_message(self, passage: Passage) -> None:
        if passage.sender is Side.CALLER:
            self._mask.learn(passage.received)
            self._mask.apply(passage.outgoing, self._audience)


def hide_caller(
    call: Call, settings: Settings, audience: Audience, known_as: Iterable[str] = ()
) -> None:
    """Make the caller anonymous in this request and for the whole dialog."""
    mask = Mask(settings, ANONYMOUS, known_as)
    mask.learn(call.received)
    mask.apply(call.request, audience)
    call.watch(_CallerMask(mask, audience))
    call.anchor()
