"""Names from a private ENUM tree in the DNS."""

import re
from ipaddress import ip_address
from typing import Annotated, ClassVar

from pydantic import AfterValidator, Field

from connectors.base import (
    CallerName,
    Connector,
    ConnectorOptions,
    Context,
    NumberRejectedError,
)
from connectors.pstndata import read_records

_LONGEST_SUFFIX = 253 - 2 * 17  # A name's limit, less the labels of the longest number.
_SERVER = re.compile(r"(?:\[(?P<v6>.+)\]|(?P<v4>[^:]+))(?::(?P<port>[0-9]{1,5}))?")


def _suffix(text: str) -> str:
    suffix = text.strip(".")
    if len(suffix) > _LONGEST_SUFFIX or not re.fullmatch(r"(?a)([\w-]{1,63}\.)+", f"{suffix}."):
        raise ValueError('write a domain name, such as "cnam.example.net"')
    return suffix


def _split_server(text: str) -> tuple[str, int]:
    parts = _SERVER.fullmatch(text)
    host, port = (parts["v6"] or parts["v4"], int(parts["port"] or 53)) if parts else (text, 53)
    try:
        if 0 < port < 65_536:
            return str(ip_address(host)), port
    except ValueError:
        pass
    raise ValueError('write an IP address, with a port if it is not 53, such as "192.0.2.53:5353"')


def _server(text: str) -> str:
    _split_server(text)
    return text


class EnumOptions(ConnectorOptions):
    sends_error_texts: ClassVar[bool] = False

    suffix: Annotated[str, AfterValidator(_suffix)]
    # Never the system's resolver by default: it might carry every caller's number outside.
    servers: tuple[Annotated[str, AfterValidator(_server)], ...] = Field(min_length=1)

    def make_connector(self, name: str, context: Context) -> Connector:
        return EnumConnector(name, self, context)


class EnumConnector(Connector):
    def __init__(self, name: str, options: EnumOptions, context: Context) -> None:
        from connectors.dns_client import DnsClient  # Not every command should load dnspython.

        self.name = name
        self._suffix, self._max_bytes = options.suffix, context.max_response_bytes
        self._client = DnsClient([_split_server(server) for server in options.servers])

    async def lookup(self, number: str, *, deadline: float) -> CallerName | None:
        domain = ".".join([*reversed(number.removeprefix("+")), self._suffix])  # RFC 6116 §3.2.
        records = await self._client.naptr(domain, deadline=deadline)
        if sum(len(record.regexp) for record in records) > self._max_bytes:
            raise NumberRejectedError(f"the response is larger than {self._max_bytes} bytes")
        return read_records(records, number)
