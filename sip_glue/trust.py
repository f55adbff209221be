"""Who may use us, and who may see an asserted identity (RFC 3325 §5, RFC 5502 §7)."""

from collections.abc import Sequence
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address

from sip_glue.message import Message
from sip_glue.options import Options

_ASSERTIONS = ("P-Asserted-Identity", "P-Served-User")


def _is_in(host: str, networks: Sequence[IPv4Network | IPv6Network]) -> bool:
    address = ip_address(host)
    return any(address in network for network in networks)


class Trust:
    def __init__(self, options: Options) -> None:
        self.may_send = lru_cache(4096)(lambda host: _is_in(host, options.trusted))
        self.in_domain = lru_cache(4096)(lambda host: _is_in(host, options.trust_domain))

    def look_again(self) -> None:
        """The options have changed."""
        self.may_send.cache_clear()
        self.in_domain.cache_clear()

    def screen_incoming(self, message: Message, source_host: str) -> None:
        if not (self.may_send(source_host) or self.in_domain(source_host)):
            message.remove(*_ASSERTIONS)

    def screen_outgoing(self, message: Message, target_host: str) -> None:
        if not self.in_domain(target_host):
            message.remove(*_ASSERTIONS)
