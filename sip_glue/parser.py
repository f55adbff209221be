"""Bytes to a message (RFC 3261 §7). It checks what routing depends on, and nothing else."""

import re
from functools import lru_cache

from sip_glue.address import Address
from sip_glue.errors import ParseError
from sip_glue.layout import COMPACT_NAMES, MAX_HEADER_COMMAS, MAX_HEADER_LINES, Layout, full_name
from sip_glue.message import Entity, Envelope, Message, Request, Response, decode
from sip_glue.plain import read_plain
from sip_glue.syntax import RECENTLY_PARSED, TOKEN, read_int
from sip_glue.uri import Uri

__all__ = [
    "COMPACT_NAMES",
    "MAX_MESSAGE_BYTES",
    "BadRequestError",
    "parse",
    "parse_any",
    "parse_entity",
]

MAX_MESSAGE_BYTES = 65_535

_REQUEST_LINE = re.compile(rf"({TOKEN}) (\S+) ((?i:SIP)/[0-9]+\.[0-9]+)")
_STATUS_LINE = re.compile(r"(?i:SIP)/2\.0 ([1-6][0-9][0-9])(?: (.*))?")
_UNFOLDED_BREAK = re.compile(r"\r\n(?![ \t])")
_ANY_BREAK = re.compile(r"\r\n|\r|\n")
# A second From would go on unseen by the services, with whatever name it holds.
_EXACTLY_ONCE = ("From", "To", "Call-ID", "CSeq")


class BadRequestError(ParseError):
    """A malformed request, with as much of it as could be read, so that it can be answered."""

    def __init__(self, cause: str, request: Request, status: int = 400) -> None:
        super().__init__(cause)
        self.request, self.status = request, status


def parse(data: bytes) -> Request | Response:
    """Read one message. Bytes past its Content-Length are ignored (§18.3)."""
    return read_plain(data) or parse_any(data)


def parse_any(data: bytes) -> Request | Response:
    """Read a message however it is written, or say what is wrong with it."""
    head, blank_line, body = data.lstrip(b"\r\n").partition(b"\r\n\r\n")
    (start_line, *lines), fault = _split_lines(decode(head))
    layout, lines, header_fault = _name_lines(lines)
    fault = fault or header_fault
    if len(head) > MAX_HEADER_COMMAS and head.count(b",") > MAX_HEADER_COMMAS:
        fault = "too many header values"
    if not (fault or blank_line):
        fault = "no empty line after the headers"

    if start_line[:4].upper() == "SIP/":
        if fault:
            raise ParseError(fault)
        status, reason = _read_status_line(start_line)
        response = Response(status, reason, layout, lines, body)
        _check_message(response)
        return response

    match = _REQUEST_LINE.fullmatch(start_line)
    if match is None:
        request = Request(start_line.partition(" ")[0], "", layout, lines)
        raise BadRequestError("malformed request line", request)
    method, uri, version = match.groups()
    request = Request(method, uri, layout, lines, body)
    if version[4:] != "2.0":
        raise BadRequestError("the SIP version is not 2.0", request, 505)
    if fault:
        raise BadRequestError(fault, request)
    try:
        _check_message(request)
        _check_request(request)
    except ParseError as error:
        raise BadRequestError(str(error), request) from None
    return request


def parse_entity(data: bytes) -> Entity:
    """Read one part of a multipart body."""
    if data.startswith(b"\r\n"):
        return Entity([], [], data[2:])
    head, _, body = data.partition(b"\r\n\r\n")
    lines, fault = _split_lines(decode(head.removesuffix(b"\r\n")))
    layout, lines, header_fault = _name_lines(lines)
    if fault or header_fault:
        raise ParseError("malformed headers in a body part")
    return Entity(layout.names, lines, body)


_layout_of = lru_cache(RECENTLY_PARSED)(Layout)


def _read_status_line(line: str) -> tuple[int, str]:
    match = _STATUS_LINE.fullmatch(line)
    if match is None:
        raise ParseError("malformed status line")
    return int(match[1]), match[2] or ""


def _split_lines(head: str) -> tuple[list[str], str | None]:
    lines = head.split("\r\n")
    if not head.count("\n") == head.count("\r") == len(lines) - 1:
        # The next hop might take it for a line end, and find a header that we never saw.
        return _ANY_BREAK.split(head), "a line ends in a bare CR or LF"
    if "\n " in head or "\n\t" in head:
        lines = _UNFOLDED_BREAK.split(head)
    return lines, None


def _name_lines(lines: list[str]) -> tuple[Layout, list[str], str | None]:
    """Return the well-formed lines' names and those lines, and what is wrong with the rest."""
    fault = "too many headers" if len(lines) > MAX_HEADER_LINES else None
    keys, kept = [], []
    for line in lines[:MAX_HEADER_LINES]:
        if key := full_name(line[: line.find(":") + 1]):
            keys.append(key)
            kept.append(line)
        else:
            fault = "a header line has no name and colon"
    return _layout_of(tuple(keys)), kept, fault


def _check_message(message: Message) -> None:
    for name in _EXACTLY_ONCE:
        if (count := message.count(name)) != 1:
            raise ParseError(f"{'more than one' if count else 'no'} {name}")
    name = "From"
    try:
        from_tag = message.from_.tag
        name = "To"
        to_tag = message.to.tag
    except ParseError:
        raise ParseError(f"malformed {name}") from None
    if not message.call_id:
        raise ParseError("empty Call-ID")
    if "Via" not in message:
        raise ParseError("no Via")
    message.envelope = Envelope(message.via, from_tag, to_tag, message.call_id, *message.cseq)

    if lengths := set(map(read_int, message.get_all("Content-Length"))):
        length = lengths.pop()
        if length is None or lengths:
            raise ParseError("malformed Content-Length")
        if length > len(message.body):
            raise ParseError("the body is shorter than Content-Length")
        message.body = message.body[:length]


def _check_request(request: Request) -> None:
    if request.cseq[1] != request.method:
        raise ParseError("the method in CSeq is not the request's")
    hops = request.get_all("Max-Forwards")
    if len(hops) > 1 or (hops and read_int(hops[0]) is None):
        raise ParseError("malformed Max-Forwards")
    try:
        for route in request.values("Route"):
            Address.parse(route)
    except ParseError:
        raise ParseError("malformed Route") from None
    try:
        Uri.parse(request.uri)
    except ParseError:
        raise ParseError("malformed Request-URI") from None
