"""The ways in which an XCAP request is refused."""

from http import HTTPStatus
from typing import Literal
from xml.sax.saxutils import quoteattr

NAMESPACE = "urn:ietf:params:xml:ns:xcap-error"
MEDIA_TYPE = "application/xcap-error+xml"
_LONGEST_PHRASE = 400

Condition = Literal[
    "not-well-formed",
    "not-xml-frag",
    "not-xml-att-value",
    "not-utf-8",
    "no-parent",
    "schema-validation-error",
    "constraint-failure",
    "cannot-insert",
    "cannot-delete",
]


class XcapError(Exception):
    """A refusal. The phrase names the cause and may repeat what the client sent."""

    def __init__(self, status: HTTPStatus, phrase: str) -> None:
        self.status = status
        self.phrase = "".join(c if c.isprintable() else " " for c in phrase[:_LONGEST_PHRASE])
        super().__init__(self.phrase)


class ConflictError(XcapError):
    """A 409, which has a body that programs can read (RFC 4825 §11)."""

    def __init__(self, condition: Condition, phrase: str) -> None:
        super().__init__(HTTPStatus.CONFLICT, phrase)
        self.condition = condition

    def report(self) -> bytes:
        return (
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            f'<xcap-error xmlns="{NAMESPACE}">'
            f"<{self.condition} phrase={quoteattr(self.phrase)}/></xcap-error>\n"
        ).encode()
