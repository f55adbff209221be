"""One Via value (RFC 3261 §20.42), and the way back that it describes (§18.2, RFC 3581)."""

import re
import secrets
from dataclasses import dataclass
from functools import lru_cache

from sip_glue.endpoint import DEFAULT_PORT, Endpoint
from sip_glue.errors import ParseError
from sip_glue.syntax import RECENTLY_PARSED, TOKEN, Params, parse_params, without_params
from sip_glue.uri import split_host_port

MAGIC_COOKIE = "z9hG4bK"

_VIA = re.compile(
    rf"({TOKEN}\s*/\s*{TOKEN}\s*/\s*{TOKEN}\s+(\[[^\]]+\]|[^\s:;]+)(?:\s*:\s*([0-9]+))?)\s*(;.*)?"
)


def new_branch() -> str:
    return MAGIC_COOKIE + secrets.token_hex(8)


@dataclass(frozen=True, slots=True)
class Via:
    head_text: str  # The protocol and sent-by, as written.
    host: str
    port: int | None
    params_text: str
    params: Params

    @classmethod
    @lru_cache(RECENTLY_PARSED)
    def parse(cls, text: str) -> "Via":
        match = _VIA.fullmatch(text)
        if match is None:
            raise ParseError("malformed Via")
        head, host, port, params = match.groups("")
        sent_by = split_host_port(f"{host}:{port}" if port else host)
        return cls(head, *sent_by, params, parse_params(params))

    @property
    def branch(self) -> str:
        return self.params.get("branch") or ""

    def stamped(self, source: Endpoint) -> str | None:
        """Return the value with `received` and `rport`, or None if it needs neither."""
        wants_port = "rport" in self.params
        if not wants_port and self.host == source.host and "received" not in self.params:
            return None
        rport = f";rport={source.port}" if wants_port else ""
        others = without_params(self.params_text, "received", "rport")
        return f"{self.head_text}{others};received={source.host}{rport}"

    def reply_to(self, source: Endpoint) -> Endpoint:
        """Say where responses go when there is no open connection to send them on.

        It is always the source's address: `maddr` would let a stranger aim us at anyone.
        """
        if source.transport == "udp" and "rport" in self.params:
            return source
        return Endpoint(source.transport, source.host, self.port or DEFAULT_PORT)
