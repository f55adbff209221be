"""The Privacy header (RFC 3323 §4.2, RFC 3325 §9.3)."""

import re
from typing import Final

from sip_glue.message import Message, Request

WITHHOLDING: Final = frozenset({"id", "header", "user"})
# In the order in which we write them. RFC 3323 wants "critical" last.
PRIVACY_VALUES: Final[tuple[str, ...]] = (
    "none",
    "id",
    "header",
    "user",
    "history",
    "session",
    "critical",
)

_NO_WISH: frozenset[str] = frozenset()
_VALUE: Final = re.compile(r'[^\s;,"]+')
_LEGACY_RESTRICTION: Final = re.compile(r';\s*privacy\s*=\s*"?(?:full|uri|name)', re.IGNORECASE)
_ABOUT_CALLEE: Final = re.compile(r";\s*party\s*=\s*called\b", re.IGNORECASE)


def parse_privacy(text: str) -> frozenset[str]:
    """Read the values. Commas are wrong, but a wish for privacy counts however it is written."""
    return frozenset(_VALUE.findall(text.lower()))


def privacy_of(message: Message) -> frozenset[str]:
    if not message.has_any(("Privacy", "Remote-Party-ID")):
        return _NO_WISH
    values = parse_privacy(";".join(message.get_all("Privacy")))
    # Older trunks ask in Remote-Party-ID instead.
    for value in message.values("Remote-Party-ID"):
        about_callee = isinstance(message, Request) and _ABOUT_CALLEE.search(value)
        if _LEGACY_RESTRICTION.search(value) and not about_callee:
            return values | {"id"}
    return values


def is_restricted(privacy: frozenset[str]) -> bool:
    # "none" does not cancel a withholding value beside it: a leak cannot be undone.
    return not WITHHOLDING.isdisjoint(privacy)


def write_privacy(message: Message, values: frozenset[str]) -> None:
    if is_restricted(values):
        values -= {"none"}
    if values <= {"critical"}:  # RFC 3323 §5.
        message.remove("Privacy")
    else:
        known = [value for value in PRIVACY_VALUES if value in values]
        message.set("Privacy", ";".join([*sorted(values.difference(known)), *known]))


def mark_as_served(message: Message) -> None:
    """Leave `id`, by which the phone tells "withheld" from "unknown" (TS 24.607 §4.5.2.9)."""
    write_privacy(message, privacy_of(message) - {"header", "user", "history"} | {"id"})
    message.remove_option("Proxy-Require", "privacy")
