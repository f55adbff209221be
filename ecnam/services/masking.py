"""Hides one party in whatever it sends (RFC 3323 §5, RFC 5379 §4 and §5).

Headers that are known to identify go in any case. Then every other header is searched for the
party's numbers and names, because each vendor has its own.
"""

from collections.abc import Iterable
from enum import Enum, auto
from functools import partial
from string import ascii_letters
from typing import Final

from ecnam.config.settings import Settings
from ecnam.services import history
from ecnam.services.bodies import scrub_body
from ecnam.services.call_info import purpose_of
from ecnam.services.identity import ANONYMOUS, OTHER_ASSERTIONS, PAI
from ecnam.services.privacy import privacy_of, write_privacy
from ecnam.services.traces import Traces
from sip_glue.address import Address
from sip_glue.hooks import CALLER, Call, Passage, Side, State, Watcher
from sip_glue.message import Message, Request, Response
from sip_glue.status import REASONS
from sip_glue.syntax import split_params
from sip_glue.uri import Uri


def _keys(*names: str) -> frozenset[str]:
    return frozenset(name.lower() for name in names)


_USER_HEADERS: Final = _keys(
    *("Subject", "Organization", "User-Agent", "Server", "Reply-To", "In-Reply-To", "Warning"),
    *("Error-Info", "User-to-User"),
)
_NETWORK_HEADERS: Final = _keys(
    *OTHER_ASSERTIONS,
    *("P-Access-Network-Info", "Cellular-Network-Info", "P-Visited-Network-ID", "P-Charge-Info"),
    *("Geolocation", "Geolocation-Routing", "Origination-Id", "P-Origination-Id"),
    "P-Associated-URI",
)
_CREDENTIALS: Final = _keys("Authorization", "Proxy-Authorization")
# Inside the trust domain these must stay, even if they hold the number.
_BOOKKEEPING: Final = _keys("P-Served-User", "P-Charging-Vector", "P-Charging-Function-Addresses")
_TARGETS: Final[tuple[str, ...]] = ("Contact", "Refer-To")
_PROTOCOL_PARAMS: Final[tuple[str, ...]] = (
    "user=",
    "transport=",
    "method=",
    "+g.3gpp.icsi-ref=",
    "+g.3gpp.iari-ref=",
)
# The call cannot do without these. The B2BUA replaces those that could identify anyone.
_STRUCTURE: Final[tuple[str, ...]] = (
    *("Via", "Route", "Record-Route", "From", "To", "Call-ID", "CSeq", "Max-Forwards", *_TARGETS),
    *("Content-Type", "Content-Length", "RSeq", "RAck", "Privacy", *history.HEADERS),
    *("Replaces", "Join", "Target-Dialog", "Session-Expires", "Min-SE", "Expires"),
)
# Made of protocol words, one of which could be someone's name.
_VOCABULARY: Final = _keys(
    *("Supported", "Require", "Proxy-Require", "Allow", "Allow-Events", "Accept", "Event"),
    *("Accept-Contact", "Subscription-State", "P-Asserted-Service", "P-Early-Media", "Priority"),
    *("Recv-Info", "Info-Package", "Content-Disposition", "Resource-Priority"),
)


class Audience(Enum):
    NETWORK = auto()  # Inside the trust domain: what the network asserts stays, marked private.
    OTHER_NETWORK = auto()  # Outside it. It may need credentials, and gets nothing else.
    SERVING_NODE = auto()  # An S-CSCF that removes PAI itself. All else goes.
    PARTY = auto()


class Mask:
    __slots__ = ("_settings", "_shown", "_traces")

    def __init__(self, settings: Settings, shown: Address, known_as: Iterable[str] = ()) -> None:
        """`shown` is the party's address as the other side knows it."""
        self._settings, self._shown = settings, shown
        self._traces = Traces(settings.region, known_as)

    def save(self) -> State:
        return str(self._shown), self._traces.save()

    @classmethod
    def restore(cls, settings: Settings, state: State) -> "Mask":
        shown, traces = state
        mask = cls(settings, Address.parse(shown))
        mask._traces = Traces.restore(settings.region, traces)
        return mask

    def learn(self, received: Message) -> None:
        self._traces.learn(received)

    def apply(self, message: Message, audience: Audience) -> None:
        traces, for_network = self._traces, audience is Audience.NETWORK
        if "Referred-By" in message and message.cseq[1] == "REFER":
            message.set("Referred-By", str(ANONYMOUS))
        # Only the offer of a call-back says nothing of who makes it (RFC 6910 §7.1).
        message.edit("Call-Info", lambda v: v if purpose_of(v) == "call-completion" else None)
        message.remove_if(partial(self._is_unwanted, audience), sparing=_STRUCTURE)
        if not for_network:
            message.remove(*self._settings.oip.remove_headers)
        if PAI in message and (privacy := privacy_of(message)).isdisjoint({"id", "header"}):
            write_privacy(message, privacy | {"id"})
        self._show_as_known(message)
        for name in _TARGETS:
            message.edit(name, self._scrub_target)
        history.anonymise(message, lambda entry: traces.found_in(f"{entry.name} {entry.uri}"))
        scrub_body(message, traces, for_network=for_network)

    def _is_unwanted(self, audience: Audience, key: str, value: str) -> bool:
        if key == "p-asserted-identity":
            return audience not in (Audience.NETWORK, Audience.SERVING_NODE)
        if audience is Audience.NETWORK and (key in _NETWORK_HEADERS or key in _BOOKKEEPING):
            return False
        if key in _USER_HEADERS or key in _NETWORK_HEADERS:
            return True
        if key in _CREDENTIALS and audience in (Audience.SERVING_NODE, Audience.PARTY):
            return True
        return self._traces.number_in(value) if key in _VOCABULARY else self._traces.found_in(value)

    def _show_as_known(self, message: Message) -> None:
        if isinstance(message, Request):
            message.set("From", str(self._shown.with_tag(message.from_.tag)))
        elif isinstance(message, Response):
            if self._traces.found_in(message.reason):
                message.reason = REASONS.get(message.status, "Withheld")
            to, shown = message.to, self._shown
            changed = (to.name, to.uri.text) != (shown.name, shown.uri.text)
            if changed and self._traces.found_in(f"{to.name} {to.uri}"):
                message.set("To", str(shown.with_tag(to.tag)))

    def _scrub_target(self, value: str) -> str | None:
        """Take from an address what gives the party away. Its host stays, to keep it usable."""
        address = Address.parse_or_none(value)
        if address is None:
            return None
        uri = address.uri
        if self._reveals(uri.user):
            if not uri.is_sip:
                return None
            uri = uri.with_user("")
        if uri.params_text:
            uri = Uri.parse(uri.text.replace(uri.params_text, self._scrub(uri.params_text), 1))
        embedded = [item for item in uri.headers_text.split("&") if not self._reveals(item)]
        return str(
            Address("", uri.with_headers("&".join(embedded)), self._scrub(address.params_text))
        )

    def _scrub(self, params_text: str) -> str:
        return "".join(
            f";{param}"
            for param in split_params(params_text)
            if param.lower().startswith(_PROTOCOL_PARAMS)
            or not self._reveals(param.partition("=")[2] or param.strip(ascii_letters))
        )

    def _reveals(self, text: str) -> bool:
        """What the other side dialled is no secret from it."""
        if not self._traces.found_in(text):
            return False
        dialled = Traces(self._settings.region)
        dialled.learn_address(self._shown.with_name(""))
        return not dialled.found_in(text)


class CallerMask(Watcher):
    __slots__ = ("_audience", "_mask")
    hides = Side.CALLER
    saved_as = "caller-mask"

    def __init__(self, mask: Mask, audience: Audience) -> None:
        self._mask, self._audience = mask, audience

    def save(self) -> State:
        return self._mask.save(), self._audience.name

    @classmethod
    def restore(cls, settings: Settings, state: State) -> "CallerMask":
        mask, audience = state
        return cls(Mask.restore(settings, mask), Audience[audience])

    def on_message(self, passage: Passage) -> None:
        if passage.sender is CALLER:
            self._mask.learn(passage.received)
            self._mask.apply(passage.outgoing, self._audience)


def hide_caller(
    call: Call, settings: Settings, audience: Audience, known_as: Iterable[str] = ()
) -> None:
    """Make the caller anonymous in this request and for the whole dialog."""
    mask = Mask(settings, ANONYMOUS, known_as)
    mask.learn(call.received)
    mask.apply(call.request, audience)
    call.watch(CallerMask(mask, audience))
    call.anchor()
