"""Bytes to a message (RFC 3261 §7). It checks what routing depends on, and nothing else."""

import re

from sip_glue.address import Address
from sip_glue.errors import ParseError
from sip_glue.message import Entity, Message, Request, Response, decode
from sip_glue.syntax import TOKEN, read_int
from sip_glue.uri import Uri

MAX_MESSAGE_BYTES = 65_535
MAX_HEADER_LINES = 256
MAX_HEADER_COMMAS = 500  # Each may begin a value that a service has to read.

COMPACT_NAMES = {
    "a": "accept-contact",
    "b": "referred-by",
    "c": "content-type",
    "d": "request-disposition",
    "e": "content-encoding",
    "f": "from",
    "i": "call-id",
    "j": "reject-contact",
    "k": "supported",
    "l": "content-length",
    "m": "contact",
    "n": "identity-info",
    "o": "event",
    "r": "refer-to",
    "s": "subject",
    "t": "to",
    "u": "allow-events",
    "v": "via",
    "x": "session-expires",
    "y": "identity",
}

_REQUEST_LINE = re.compile(rf"({TOKEN}) (\S+) ((?i:SIP)/[0-9]+\.[0-9]+)")
_STATUS_LINE = re.compile(r"(?i:SIP)/2\.0 ([1-6][0-9][0-9])(?: (.*))?")
_HEADER_NAME = re.compile(rf"({TOKEN})[ \t]*:")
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
    head, blank_line, body = data.lstrip(b"\r\n").partition(b"\r\n\r\n")
    lines, fault = _split_lines(decode(head))
    if head.count(b",") > MAX_HEADER_COMMAS:
        fault = "too many header values"
    start_line = lines.pop(0)
    keys, lines, header_fault = _name_lines(lines)
    fault = fault or header_fault or (None if blank_line else "no empty line after the headers")

    if start_line[:4].upper() == "SIP/":
        status = _STATUS_LINE.fullmatch(start_line)
        if fault or status is None:
            raise ParseError(fault or "malformed status line")
        response = Response(int(status[1]), status[2] or "", keys, lines, body)
        _check_message(response)
        return response

    match = _REQUEST_LINE.fullmatch(start_line)
    if match is None:
        request = Request(start_line.partition(" ")[0], "", keys, lines)
        raise BadRequestError("malformed request line", request)
    request = Request(match[1], match[2], keys, lines, body)
    if match[3][4:] != "2.0":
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
    keys, lines, header_fault = _name_lines(lines)
    if fault or header_fault:
        raise ParseError("malformed headers in a body part")
    return Entity(keys, lines, body)


def _split_lines(head: str) -> tuple[list[str], str | None]:
    lines = head.split("\r\n")
    if not head.count("\n") == head.count("\r") == len(lines) - 1:
        # The next hop might take it for a line end, and find a header that we never saw.
        return _ANY_BREAK.split(head), "a line ends in a bare CR or LF"
    if "\n " in head or "\n\t" in head:
        lines = _UNFOLDED_BREAK.split(head)
    return lines, None


def _name_lines(lines: list[str]) -> tuple[list[str], list[str], str | None]:
    """Return the well-formed lines' names and those lines, and what is wrong with the rest."""
    fault = "too many headers" if len(lines) > MAX_HEADER_LINES else None
    keys, kept = [], []
    for line in lines[:MAX_HEADER_LINES]:
        if match := _HEADER_NAME.match(line):
            key = match[1].lower()
            keys.append(COMPACT_NAMES.get(key, key))
            kept.append(line)
        else:
            fault = "a header line has no name and colon"
    return keys, kept, fault


def _check_message(message: Message) -> None:
    for name in _EXACTLY_ONCE:
        if (count := message.count(name)) != 1:
            raise ParseError(f"more than one {name}" if count else f"no {name}")
    for name in ("From", "To"):
        if Address.parse_or_none(message.get(name)) is None:
            raise ParseError(f"malformed {name}")
    if not message.call_id:
        raise ParseError("empty Call-ID")
    if "Via" not in message:
        raise ParseError("no Via")
    _ = message.via, message.cseq

    lengths = {read_int(value) for value in message.get_all("Content-Length")}
    if lengths:
        length = lengths.pop()
        if lengths or length is None:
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
    if not all(map(Address.parse_or_none, request.values("Route"))):
        raise ParseError("malformed Route")
    try:
        Uri.parse(request.uri)
    except ParseError:
        raise ParseError("malformed Request-URI") from None
