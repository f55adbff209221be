"""Which header stands on which line.

A peer writes its headers in the same order call after call, and we edit them in the same way.
So messages share their layouts, and finding a header takes one look in a dict.
"""

import re
import sys
from collections.abc import Iterable
from functools import lru_cache

from sip_glue.syntax import TOKEN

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

Places = tuple[int, ...]

_KEPT_EDITS = 4096
_HEADER_NAME = re.compile(rf"({TOKEN})[ \t]*:")


def full_name(name_and_colon: str) -> str:
    """Return a header's full name in lower case, or nothing if this is no name."""
    match = _HEADER_NAME.match(name_and_colon)
    name = sys.intern(match[1].lower()) if match else ""
    return COMPACT_NAMES.get(name, name)


class Layout(dict[str | tuple[str, ...], Places]):
    """`layout["Via"]` gives the indexes of the Via lines, and a tuple those of any of its names.

    An edit leads to another layout.
    """

    __slots__ = ("names",)
    __hash__ = object.__hash__  # type: ignore[assignment]  # The dict is only a memo.
    __eq__ = object.__eq__

    def __init__(self, names: Iterable[str]) -> None:
        self.names = tuple(names)  # Full, and in lower case.

    def __missing__(self, key: str | tuple[str, ...]) -> Places:
        wanted = {name.lower() for name in ((key,) if isinstance(key, str) else key)}
        places = self[key] = tuple(i for i, each in enumerate(self.names) if each in wanted)
        return places


EMPTY = Layout(())


@lru_cache(_KEPT_EDITS)
def with_line(layout: Layout, index: int, name: str) -> Layout:
    return Layout((*layout.names[:index], name.lower(), *layout.names[index:]))


@lru_cache(_KEPT_EDITS)
def without_lines(layout: Layout, places: Places) -> Layout:
    return Layout(name for index, name in enumerate(layout.names) if index not in places)


@lru_cache(_KEPT_EDITS)
def selection(layout: Layout, names: frozenset[str]) -> tuple[Layout, Places]:
    """Return the layout of only these headers, and where they stand now."""
    places = tuple(index for index, name in enumerate(layout.names) if name in names)
    return Layout(layout.names[index] for index in places), places
