"""sip, sips and tel URIs (RFC 3261 §19.1, RFC 3966). Any other scheme is carried as text."""

import re
from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv6Address, ip_address
from urllib.parse import unquote

from sip_glue.errors import ParseError
from sip_glue.syntax import RECENTLY_PARSED, Params, parse_params

VISUAL_SEPARATORS = str.maketrans("", "", "-.()")  # RFC 3966 §3, for `str.translate`.

_NEVER = r'\x00-\x20\x7f<>"'
_ABSOLUTE = re.compile(rf"([A-Za-z][A-Za-z0-9+.\-]*):([^{_NEVER}]+)")
# The user part may hold ";" and "?", so the "@" has to be found first.
_SIP = re.compile(
    rf"([Ss][Ii][Pp][Ss]?):(?>([^@{_NEVER}]*+)@|)([^;?{_NEVER}]++)([^?{_NEVER}]*+)\??([^{_NEVER}]*+)"
)
_HOST_PORT = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([A-Za-z0-9_.\-]{1,255}))(?::([0-9]{1,5}))?")


@lru_cache(RECENTLY_PARSED)
def split_host_port(text: str) -> tuple[str, int | None]:
    """Return the host, lower-cased and without brackets, and the port if there is one."""
    match = _HOST_PORT.fullmatch(text)
    if match is None:
        raise ParseError("malformed host or port")
    ipv6, name, digits = match.groups()
    port = int(digits) if digits else None
    if port is not None and port > 65535:
        raise ParseError("port above 65535")
    try:
        return (str(IPv6Address(ipv6)) if ipv6 else name.lower()), port
    except ValueError:
        raise ParseError("malformed IPv6 address") from None


@lru_cache(maxsize=1024)
def is_address(host: str) -> bool:
    """Tell an IP address from a name."""
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def _subscriber_in(user: str) -> str:
    user = user.partition(";")[0].partition(":")[0]
    return unquote(user) if "%" in user else user


@dataclass(slots=True, unsafe_hash=True)  # Never changed, though frozen it would be slow to make.
class Uri:
    """A parsed URI that still knows how it was written. Edits return a new one."""

    text: str
    scheme: str
    user: str = ""  # Still escaped, with its parameters. For tel, all that follows the colon.
    host: str = ""
    port: int | None = None
    params_text: str = ""
    headers_text: str = ""
    subscriber: str = ""  # The user or number alone: unescaped, without parameters or password.

    @staticmethod
    @lru_cache(RECENTLY_PARSED)
    def parse(text: str) -> "Uri":
        if match := _SIP.fullmatch(text):
            scheme, user, host_port, params, headers = match.groups("")
            host, port = split_host_port(host_port)
            return Uri(
                text, scheme.lower(), user, host, port, params, headers, _subscriber_in(user)
            )
        match = _ABSOLUTE.fullmatch(text)
        if match is None or (scheme := match[1].lower()) in ("sip", "sips"):
            raise ParseError("malformed URI")
        if scheme != "tel":
            return Uri(text, scheme)
        number, _, headers = match[2].partition("?")
        return Uri(text, scheme, number, "", None, "", headers, _subscriber_in(number))

    def __str__(self) -> str:
        return self.text

    @property
    def is_sip(self) -> bool:
        return self.scheme in ("sip", "sips")

    @property
    def host_is_address(self) -> bool:
        return is_address(self.host)

    @property
    def user_params(self) -> Params:
        """The parameters of a tel URI, which a SIP URI keeps in its user part (§19.1.6)."""
        return parse_params(self.user.partition(";")[2])

    @property
    def params(self) -> Params:
        return parse_params(self.params_text)

    @property
    def headers(self) -> dict[str, str]:
        pairs = (item.partition("=") for item in self.headers_text.split("&") if item)
        return {unquote(name).lower(): unquote(value) for name, _, value in pairs}

    @property
    def transport(self) -> str | None:
        return (self.params.get("transport") or "").lower() or None

    def with_user(self, user: str) -> "Uri":
        """Replace the user part, which must be escaped already. An empty one is left out."""
        scheme, _, rest = self.text.partition(":")
        if self.scheme == "tel":
            return Uri.parse(f"{scheme}:{user}{rest[len(self.user) :]}")
        location = rest.partition("@")[2] if "@" in rest else rest
        return Uri.parse(f"{scheme}:{user}@{location}" if user else f"{scheme}:{location}")

    def with_headers(self, headers_text: str) -> "Uri":
        bare = self.text.removesuffix(f"?{self.headers_text}")
        return Uri.parse(f"{bare}?{headers_text}" if headers_text else bare)
