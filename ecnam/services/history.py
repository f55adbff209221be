"""Diverted calls: History-Info (RFC 7044, RFC 4458) and the older Diversion (RFC 5806)."""

from collections.abc import Callable
from itertools import pairwise
from typing import Final, NamedTuple

from ecnam.services.identity import ANONYMOUS
from ecnam.services.privacy import parse_privacy, privacy_of
from sip_glue.address import Address
from sip_glue.message import Message
from sip_glue.syntax import unquote
from sip_glue.uri import Uri

HEADERS: Final[tuple[str, ...]] = ("History-Info", "Diversion")
_NUMBER_TRANSLATION: Final = "380"  # RFC 8119: a new target, but nobody diverted the call.


class Diverter(NamedTuple):
    header: str
    entry: Address
    private: bool


def cause_of(entry: Address) -> str | None:
    return entry.uri.params.get("cause") or entry.uri.user_params.get("cause")


def is_private(entry: Address) -> bool:
    """Say whether an entry of either header is marked as not to be shown."""
    in_uri = parse_privacy(entry.uri.headers.get("privacy", "")) - {"none"}
    in_params = unquote(entry.params.get("privacy") or "off").lower()
    return bool(in_uri) or in_params != "off"


def has_history(message: Message) -> bool:
    return message.has_any(HEADERS)


def hides_all(message: Message) -> bool:
    """RFC 7044 §10.1.1."""
    return not privacy_of(message).isdisjoint({"history", "header", "session"})


def diverters(message: Message) -> list[Diverter]:
    """Return the users who diverted the call, first to last (TS 24.604 §4.5.2.6.2)."""
    if not has_history(message):
        return []
    entries, found = message.addresses("History-Info"), []
    by_index = {entry.params.get("index"): entry for entry in entries}
    for previous, entry in pairwise(entries):
        cause, origin = cause_of(entry), entry.params.get("mp")
        # The cause stands on the new target, and mp names the entry that it was reached from.
        if cause != _NUMBER_TRANSLATION and (origin or (cause and "rc" not in entry.params)):
            source = by_index.get(origin, previous) if origin else previous
            found.append(Diverter("History-Info", source, is_private(source) or hides_all(message)))
    newest_first = [] if found else message.addresses("Diversion")
    return found or [Diverter("Diversion", e, is_private(e)) for e in reversed(newest_first)]


def anonymise(message: Message, should: Callable[[Address], bool], *headers: str) -> bool:
    """Anonymise the chosen entries, keeping their place and cause. Say whether there were any."""
    if not has_history(message):
        return False
    changed = False

    def change(value: str) -> str | None:
        nonlocal changed
        entry = Address.parse_or_none(value)
        if entry is None:
            return None  # It cannot be shown to be harmless.
        if not should(entry):
            return value
        changed, cause = True, cause_of(entry) or ""
        uri = Uri.parse(f"{ANONYMOUS.uri};cause={cause}") if cause.isdigit() else ANONYMOUS.uri
        return str(Address("", uri, entry.params_text))

    for header in headers or HEADERS:
        message.edit(header, change)
    return changed


def hide_private_entries(message: Message) -> bool:
    """Serve the diverting users' own wishes for privacy (RFC 7044 §10.1.2)."""
    if not has_history(message):
        return False
    changed = hides_all(message) and anonymise(message, lambda _: True, "History-Info")
    return anonymise(message, is_private) or changed


def mark_private(message: Message, should: Callable[[Address], bool]) -> None:
    """Ask whoever serves the callee to hide the chosen entries."""

    def mark(value: str, header: str) -> str:
        entry = Address.parse_or_none(value)
        if entry is None or is_private(entry) or not should(entry):
            return value
        if header == "Diversion":
            return str(entry.with_param("privacy", "full"))
        headers = "&".join(filter(None, (entry.uri.headers_text, "Privacy=history")))
        return str(entry.with_uri(entry.uri.with_headers(headers)))

    # A tel URI cannot carry the mark (RFC 7044 §5), so such an entry is hidden at once.
    anonymise(message, lambda entry: not entry.uri.is_sip and should(entry), "History-Info")
    message.edit("History-Info", lambda value: mark(value, "History-Info"))
    message.edit("Diversion", lambda value: mark(value, "Diversion"))
