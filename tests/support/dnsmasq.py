"""A real DNS server on loopback, for the zone `test`. It knows only what it is given."""

import struct
from contextlib import contextmanager

from tests.support.background import background
from tests.support.needs import free_port, program

TTL_S = 60


def host(name, *addresses):
    return f"--host-record={name},{','.join(addresses)}"


def srv(name, target, port, priority=0, weight=0):
    return f"--srv-host={name},{target},{port},{priority},{weight}"


def naptr(name, regexp, order=10, preference=100, flags="u", service="E2U+pstndata:cnam"):
    """As raw data, because dnsmasq's own NAPTR option would split the regexp at a comma."""
    texts = b"".join(
        bytes([len(text)]) + text for text in map(str.encode, (flags, service, regexp))
    )
    return f"--dns-rr={name},35,{struct.pack('!HH', order, preference).hex()}{texts.hex()}00"


class Dnsmasq:
    def __init__(self, folder):
        self.port, self._log_file = free_port(), folder / "dnsmasq.log"

    @contextmanager
    def serving(self, *records):
        """It can be entered again, with other records and on the same port."""
        command = [
            *(program("dnsmasq", "dnsmasq-base"), "--no-daemon", "--conf-file=/dev/null"),
            *("--no-resolv", "--no-hosts", "--local=/test/", f"--local-ttl={TTL_S}"),
            *("--bind-interfaces", "--listen-address=127.0.0.1", f"--port={self.port}"),
            *("--log-queries", "--log-facility=-", *records),
        ]
        with background(command, self._log_file, listens=("udp", self.port)):
            yield self

    def times_asked(self, kind, name):
        return self._log_file.read_text().count(f"query[{kind}] {name} from")
