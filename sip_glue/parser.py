"""Bytes to a message (RFC 3261 §7). It checks what routing depends on, and nothing else."""

import re
import sys
from functools import lru_cache

from sip_glue.address import Address
from sip_glue.errors import ParseError
from sip_glue.message import Entity, Message, Request, Response, decode, number_in
from sip_glue.syntax import RECENTLY_PARSED, TOKEN, read_int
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
_AFTER_BREAK = re.compile(r"\n([^:\n]*+:?)")
_UNFOLDED_BREAK = re.compile(r"\r\n(?![ \t])")
_ANY_BREAK = re.compile(r"\r\n|\r|\n")
# A second From would go on unseen by the services, with whatever name it holds.
_EXACTLY_ONCE = {"from": "From", "to": "To", "call-id": "Call-ID", "cseq": "CSeq"}


class BadRequestError(ParseError):
    """A malformed request, with as much of it as could be read, so that it can be answered."""

    def __init__(self, cause: str, request: Request, status: int = 400) -> None:
        super().__init__(cause)
        self.request, self.status = request, status


def parse(data: bytes) -> Request | Response:
    """Read one message. Bytes past its Content-Length are ignored (§18.3)."""
    head, blank_line, body = data.lstrip(b"\r\n").partition(b"\r\n\r\n")
    start_line, keys, lines, fault = _read_head(decode(head))
    if len(head) > MAX_HEADER_COMMAS and head.count(b",") > MAX_HEADER_COMMAS:
        fault = "too many header values"
    if not (fault or blank_line):
        fault = "no empty line after the headers"

    if start_line[:4].upper() == "SIP/":
        if fault:
            raise ParseError(fault)
        status, reason = _read_status_line(start_line)
        response = Response(status, reason, keys, lines, body)
        _check_message(response, keys, lines)
        return response

    match = _REQUEST_LINE.fullmatch(start_line)
    if match is None:
        request = Request(start_line.partition(" ")[0], "", keys, lines)
        raise BadRequestError("malformed request line", request)
    method, uri, version = match.groups()
    request = Request(method, uri, keys, lines, body)
    if version[4:] != "2.0":
        raise BadRequestError("the SIP version is not 2.0", request, 505)
    if fault:
        raise BadRequestError(fault, request)
    try:
        _check_message(request, keys, lines)
        _check_request(request, keys, lines)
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


def _read_head(head: str) -> tuple[str, list[str], list[str], str | None]:
    """Return the start line, the headers' names and lines, and what is wrong, if anything."""
    start_line, *lines = head.split("\r\n")
    keys = list(map(_key_of, _AFTER_BREAK.findall(head)))
    # A folded line has no key, and a bare CR or LF upsets the counts.
    if len(keys) == len(lines) == head.count("\r") <= MAX_HEADER_LINES and all(keys):
        return start_line, keys, lines, None
    lines, fault = _split_lines(head)
    keys, named, header_fault = _name_lines(lines[1:])
    return lines[0], keys, named, fault or header_fault


@lru_cache(RECENTLY_PARSED)
def _key_of(name_and_colon: str) -> str:
    match = _HEADER_NAME.match(name_and_colon)
    key = sys.intern(match[1].lower()) if match else ""
    return COMPACT_NAMES.get(key, key)


@lru_cache(RECENTLY_PARSED)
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


def _name_lines(lines: list[str]) -> tuple[list[str], list[str], str | None]:
    """Return the well-formed lines' names and those lines, and what is wrong with the rest."""
    fault = "too many headers" if len(lines) > MAX_HEADER_LINES else None
    keys, kept = [], []
    for line in lines[:MAX_HEADER_LINES]:
        if key := _key_of(line[: line.find(":") + 1]):
            keys.append(key)
            kept.append(line)
        else:
            fault = "a header line has no name and colon"
    return keys, kept, fault


def _check_message(message: Message, keys: list[str], lines: list[str]) -> None:
    for key in _EXACTLY_ONCE:
        if keys.count(key) != 1:
            raise ParseError(f"{'more than one' if key in keys else 'no'} {_EXACTLY_ONCE[key]}")
    name = "From"
    try:
        _ = message.from_
        name = "To"
        _ = message.to
    except ParseError:
        raise ParseError(f"malformed {name}") from None
    if not message.call_id:
        raise ParseError("empty Call-ID")
    if "via" not in keys:
        raise ParseError("no Via")
    _ = message.via, message.cseq

    if count := keys.count("content-length"):
        length = number_in(lines[keys.index("content-length")])
        agree = count == 1 or set(map(read_int, message.get_all("Content-Length"))) == {length}
        if length is None or not agree:
            raise ParseError("malformed Content-Length")
        if length > len(message.body):
            raise ParseError("the body is shorter than Content-Length")
        message.body = message.body[:length]


def _check_request(request: Request, keys: list[str], lines: list[str]) -> None:
    if request.cseq[1] != request.method:
        raise ParseError("the method in CSeq is not the request's")
    count = keys.count("max-forwards")
    if count > 1 or (count and number_in(lines[keys.index("max-forwards")]) is None):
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
