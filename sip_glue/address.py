"""The value of From, To, Contact, Route and their kin: a name, a URI and parameters."""

import re
from dataclasses import dataclass
from functools import lru_cache

from sip_glue.errors import ParseError
from sip_glue.syntax import (
    QUOTED,
    RECENTLY_PARSED,
    Params,
    add_params,
    param_of,
    parse_params,
    quote,
    unquote,
    without_params,
)
from sip_glue.uri import Uri, split_host_port

# How nearly all are written, so that one match reads the URI too.
_PLAIN = re.compile(
    r'(?>("[^"\\]*+") ?+|)<(sip:(?>(([\w+.*\-]++)(?>;[\w+.\-=;]*+|))@|)([\w.:\-]++)'
    r"((?>;[\w+.\-=;]*+|)))>(?>(;.*+)|)",
    re.ASCII,
)
_PLAIN_TEL = re.compile(
    r'(?>("[^"\\]*+") ?+|)<(tel:(([\w+.*\-]++)(?>;[\w+.\-=;]*+|)))>(?>(;.*+)|)', re.ASCII
)
_TAG_ALONE = re.compile(r'(?:;tag=[^;"]*)?')
# An unquoted name should be tokens, but phones put anything there, and a call is worth more.
_NAME_ADDR = re.compile(rf'((?>(?:[^"<]++|{QUOTED})*))<\s*+([^<>\s]*+)\s*+>\s*+(;.*)?', re.DOTALL)
# Without brackets the parameters belong to the header (RFC 3261 §20.10), from the host on.
_ADDR_SPEC = re.compile(r"((?:sips?:[^@\s]*@)?[^;\s,]+)\s*(;.*)?", re.DOTALL | re.IGNORECASE)


@dataclass(slots=True, unsafe_hash=True)  # Never changed, though frozen it would be slow to make.
class Address:
    """Edits return a new one, and leave the other parts as they were written."""

    name_text: str  # As written, quotes included.
    uri: Uri
    params_text: str = ""

    @staticmethod
    @lru_cache(RECENTLY_PARSED)
    def parse(text: str) -> "Address":
        if match := _PLAIN.fullmatch(text):
            name, uri, user, subscriber, host_port, uri_params, params = match.groups("")
            host, port = split_host_port(host_port)
            plain = Uri(uri, "sip", user, host, port, uri_params, "", subscriber)
            return Address(name, plain, params)
        if match := _PLAIN_TEL.fullmatch(text):
            name, uri, user, number, params = match.groups("")
            return Address(name, Uri(uri, "tel", user, "", None, "", "", number), params)
        if match := _NAME_ADDR.fullmatch(text):
            name, uri, params = match.groups("")
            return Address(name.strip(), Uri.parse(uri), params)
        if match := _ADDR_SPEC.fullmatch(text):
            return Address("", Uri.parse(match[1]), match[2] or "")
        raise ParseError("malformed address")

    @staticmethod
    def parse_or_none(text: str | None) -> "Address | None":
        try:
            return Address.parse(text) if text else None
        except ParseError:
            return None

    def __str__(self) -> str:
        bare = f"<{self.uri.text}>{self.params_text}"
        return f"{self.name_text} {bare}" if self.name_text else bare

    @property
    def name(self) -> str:
        return unquote(self.name_text)

    @property
    def params(self) -> Params:
        return parse_params(self.params_text)

    @property
    def tag(self) -> str | None:
        return (param_of(self.params_text, "tag") or None) if self.params_text else None

    def with_name(self, name: str) -> "Address":
        return Address(quote(name) if name else "", self.uri, self.params_text)

    def with_uri(self, uri: Uri) -> "Address":
        return Address(self.name_text, uri, self.params_text)

    def with_param(self, name: str, value: str | None) -> "Address":
        """Set a header parameter, or with None remove it."""
        others = without_params(self.params_text, name)
        params = add_params(others, f";{name}={value}") if value else others
        return Address(self.name_text, self.uri, params)

    def with_tag(self, tag: str | None) -> "Address":
        if tag and _TAG_ALONE.fullmatch(self.params_text):
            return Address(self.name_text, self.uri, f";tag={tag}")
        return self.with_param("tag", tag)
