"""Requests and responses. Header lines are kept as they came, and parsed only when asked for.

Text is UTF-8 with surrogate escapes, so bytes that are not UTF-8 also go on unchanged.
"""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import compress

from sip_glue.address import Address
from sip_glue.errors import ParseError
from sip_glue.status import REASONS
from sip_glue.syntax import RECENTLY_PARSED, read_int, split_list
from sip_glue.via import Via

_FOLD = re.compile(r"\r\n[ \t]+")
_ECHOED = frozenset({"via", "from", "to", "call-id", "cseq"})


def decode(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def _value_of(line: str) -> str:
    value = line.partition(":")[2]
    return (_FOLD.sub(" ", value) if "\n" in value else value).strip(" \t")


# These are remembered by the line, so an edit to a message has nothing to invalidate.
@lru_cache(RECENTLY_PARSED)
def _items_of(line: str) -> tuple[str, ...]:
    return tuple(split_list(_value_of(line)))


@lru_cache(RECENTLY_PARSED)
def _address_in(line: str) -> Address:
    return Address.parse(_value_of(line))


@lru_cache(RECENTLY_PARSED)
def _via_in(line: str) -> Via | None:
    items = _items_of(line)
    return Via.parse(items[0]) if items else None


@lru_cache(RECENTLY_PARSED)
def number_in(line: str) -> int | None:
    return read_int(_value_of(line))


@lru_cache(RECENTLY_PARSED)
def _cseq_in(line: str) -> tuple[int, str]:
    words = _value_of(line).split()
    number = read_int(words[0]) if len(words) == 2 else None
    if number is None or number >= 1 << 32:
        raise ParseError("malformed CSeq")
    return number, words[1]


class Headers:
    """An ordered list of header lines. Names are matched in any case, and in compact form."""

    __slots__ = ("_keys", "_lines")

    def __init__(self, keys: list[str], lines: list[str]) -> None:
        self._keys, self._lines = keys, lines

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._keys

    def fields(self) -> Iterator[tuple[str, str]]:
        """Yield each line's full name in lower case, and its value."""
        return zip(self._keys, map(_value_of, self._lines), strict=True)

    def count(self, name: str) -> int:
        return self._keys.count(name.lower())

    def get(self, name: str) -> str | None:
        """Return the value of the first line with this name, unfolded."""
        key = name.lower()
        return _value_of(self._lines[self._keys.index(key)]) if key in self._keys else None

    def get_all(self, name: str) -> list[str]:
        """Return the value of every line with this name, unsplit."""
        return [_value_of(self._lines[index]) for index in self._indexes(name)]

    def values(self, name: str) -> list[str]:
        """Return the items of a list header, whether repeated or comma-joined."""
        found: list[str] = []
        for index in self._indexes(name):
            found += _items_of(self._lines[index])
        return found

    def first(self, name: str) -> str | None:
        key, keys = name.lower(), self._keys
        if key not in keys:
            return None
        values = _items_of(self._lines[keys.index(key)]) or self.values(name)
        return values[0] if values else None

    def add(self, name: str, value: str) -> None:
        """Add a line at the end, but before a closing Content-Length."""
        closes = bool(self._keys) and self._keys[-1] == "content-length"
        self._insert(len(self._keys) - closes, name, value)

    def push(self, name: str, value: str) -> None:
        """Add a line above all others of its name, or with none at the very top."""
        key = name.lower()
        self._insert(self._keys.index(key) if key in self._keys else 0, name, value)

    def set(self, name: str, value: str) -> None:
        """Leave exactly one line of this name, where the first one stood."""
        key, keys = name.lower(), self._keys
        if keys.count(key) == 1 and "\n" not in value and "\r" not in value:
            self._lines[keys.index(key)] = f"{name}: {value}"
        else:
            self.set_all(name, [value])

    def set_all(self, name: str, values: list[str]) -> None:
        """Replace all lines of this name with one line per value."""
        indexes = self._indexes(name)
        for index in reversed(indexes):
            del self._keys[index], self._lines[index]
        for offset, value in enumerate(values):
            if indexes:
                self._insert(indexes[0] + offset, name, value)
            else:
                self.add(name, value)

    def remove(self, *names: str) -> None:
        for name in names:
            if name.lower() in self._keys:
                self.set_all(name, [])

    def remove_if(self, unwanted: Callable[[str, str], bool]) -> None:
        """Remove each line for which `unwanted(full name in lower case, value)` holds."""
        for index, field in reversed(list(enumerate(self.fields()))):
            if unwanted(*field):
                del self._keys[index], self._lines[index]

    def edit(self, name: str, change: Callable[[str], str | None]) -> None:
        """Replace each item of a list header, or drop it for None. Unchanged lines stay as is."""
        for index in reversed(self._indexes(name)):
            old = list(_items_of(self._lines[index]))
            new = [changed for value in old if (changed := change(value)) is not None]
            if new != old:
                self._rewrite(index, new)

    def replace_first(self, name: str, value: str | None) -> None:
        """Replace the first item of a list header, or drop it for None."""
        for index in self._indexes(name):
            if values := _items_of(self._lines[index]):
                self._rewrite(index, values[1:] if value is None else [value, *values[1:]])
                return

    def _rewrite(self, index: int, values: Sequence[str]) -> None:
        if values:
            self._lines[index] = f"{self._lines[index].partition(':')[0]}: {', '.join(values)}"
        else:
            del self._keys[index], self._lines[index]

    def _insert(self, index: int, name: str, value: str) -> None:
        if "\n" in value or "\r" in value:
            raise ValueError(f"a line break in the value of {name}")
        self._keys.insert(index, name.lower())
        self._lines.insert(index, f"{name}: {value}")

    def _indexes(self, name: str) -> list[int]:
        key, keys = name.lower(), self._keys
        found, index = [], -1
        for _ in range(keys.count(key)):
            index = keys.index(key, index + 1)
            found.append(index)
        return found

    def _line(self, key: str) -> str:
        try:
            return self._lines[self._keys.index(key)]
        except ValueError:
            return ""


class Entity(Headers):
    """Headers and a body: a whole message, or one part of a multipart body."""

    __slots__ = ("body",)

    def __init__(self, keys: list[str], lines: list[str], body: bytes = b"") -> None:
        self._keys, self._lines, self.body = keys, lines, body

    @property
    def media_type(self) -> str:
        return (self.get("Content-Type") or "").partition(";")[0].strip().lower()

    def set_body(self, body: bytes, content_type: str | None = None) -> None:
        """Replace the body. An empty one takes its describing headers with it."""
        self.body = body
        if not body:
            self.remove_if(lambda key, _: key.startswith("content-") and key != "content-length")
        elif content_type:
            self.set("Content-Type", content_type)
        if "Content-Length" in self:
            self.set("Content-Length", str(len(body)))

    def to_bytes(self) -> bytes:
        return encode("\r\n".join([*self._lines, "", ""])) + self.body


class Message(Entity):
    """The properties may raise ParseError, but not on a message that `parse` returned."""

    __slots__ = ()

    @property
    @abstractmethod
    def start_line(self) -> str: ...

    def to_bytes(self) -> bytes:
        # A datagram may come without a length, but a stream needs one (RFC 3261 §16.6 step 9).
        length = () if "content-length" in self._keys else (f"Content-Length: {len(self.body)}",)
        head = "\r\n".join([self.start_line, *self._lines, *length, "", ""])
        return head.encode("utf-8", "surrogateescape") + self.body

    @property
    def via(self) -> Via:
        return _via_in(self._line("via")) or Via.parse(self.first("Via") or "")

    @property
    def call_id(self) -> str:
        return _value_of(self._line("call-id"))

    @property
    def cseq(self) -> tuple[int, str]:
        return _cseq_in(self._line("cseq"))

    @property
    def from_(self) -> Address:
        return _address_in(self._line("from"))

    @property
    def to(self) -> Address:
        return _address_in(self._line("to"))

    def addresses(self, name: str) -> list[Address]:
        """Return the items of a list header that are addresses, and skip the malformed."""
        return [found for value in self.values(name) if (found := Address.parse_or_none(value))]

    def has_option(self, name: str, option_tag: str) -> bool:
        return any(value.lower() == option_tag for value in self.values(name))

    def remove_option(self, name: str, option_tag: str) -> None:
        self.edit(name, lambda value: None if value.lower() == option_tag else value)


class Response(Message):
    __slots__ = ("reason", "status")

    def __init__(
        self, status: int, reason: str, keys: list[str], lines: list[str], body: bytes = b""
    ) -> None:
        self._keys, self._lines, self.body = keys, lines, body
        self.status, self.reason = status, reason

    @property
    def start_line(self) -> str:
        return f"SIP/2.0 {self.status} {self.reason}"

    def copy(self) -> "Response":
        return Response(self.status, self.reason, self._keys[:], self._lines[:], self.body)


class Request(Message):
    __slots__ = ("method", "uri")

    def __init__(
        self, method: str, uri: str, keys: list[str], lines: list[str], body: bytes = b""
    ) -> None:
        self._keys, self._lines, self.body = keys, lines, body
        self.method, self.uri = method, uri

    @property
    def start_line(self) -> str:
        return f"{self.method} {self.uri} SIP/2.0"

    def copy(self) -> "Request":
        return Request(self.method, self.uri, self._keys[:], self._lines[:], self.body)

    def make_response(
        self, status: int, *, tag: str | None = None, reason: str | None = None
    ) -> Response:
        """Build a response (RFC 3261 §8.2.6.2). `tag` is used if To has none yet."""
        response = Response(status, reason or REASONS[status], *self._select(_ECHOED))
        if tag and (to := Address.parse_or_none(self.get("To"))) and to.tag is None:
            response.set("To", self.tagged_to(tag))
        return response

    def tagged_to(self, tag: str) -> str:
        """Return To with our tag, and otherwise as it was written."""
        to = self.to
        return str(to.with_tag(tag)) if "tag" in to.params else f"{self.get('To')};tag={tag}"

    def make_sibling(self, method: str) -> "Request":
        """Build the CANCEL or ACK that shares this INVITE's branch (§9.1, §17.1.1.3)."""
        sibling = Request(method, self.uri, *self._select(_ECHOED | {"route"}))
        sibling.set("Via", self.first("Via") or "")
        sibling.set("CSeq", f"{self.cseq[0]} {method}")
        sibling.add("Max-Forwards", "70")
        return sibling

    def _select(self, wanted: frozenset[str]) -> tuple[list[str], list[str]]:
        chosen = list(map(wanted.__contains__, self._keys))
        return list(compress(self._keys, chosen)), list(compress(self._lines, chosen))
