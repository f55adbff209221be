"""Header lines, kept as they came and parsed only when asked for."""

import re
from collections.abc import Callable, Iterator, Sequence

from sip_glue.layout import Layout, Places, with_line, without_lines
from sip_glue.syntax import split_list

_FOLD = re.compile(r"\r\n[ \t]+")
# A line whose first item is a URI in brackets or a Via, up to where the second begins.
_PLAIN_FIRST = re.compile(
    r"([^:]++: )(<[!#-;=?-~]++>|SIP/[\w./]++ [!#-+\--;=-~]++)(?:\Z|, ?+(?=[<S]))"
)


def value_of(line: str) -> str:
    value = line.partition(":")[2]
    return (_FOLD.sub(" ", value) if "\n" in value else value).strip(" \t")


def _items_of(line: str) -> list[str]:
    value = line.partition(":")[2].strip(" \t")
    if "\n" in value:
        value = value_of(line)
    return split_list(value) if "," in value or not value else [value]


class Headers:
    """An ordered list of header lines. Names are matched in any case, and in compact form."""

    __slots__ = ("_lines", "layout")
    _lines: list[str]
    layout: Layout

    def __contains__(self, name: str) -> bool:
        return self.layout[name] != ()

    def has_any(self, names: tuple[str, ...]) -> bool:
        """The names must be a constant, since the layout remembers them."""
        return self.layout[names] != ()

    def fields(self) -> Iterator[tuple[str, str]]:
        """Yield each line's full name in lower case, and its value."""
        return zip(self.layout.names, map(value_of, self._lines), strict=True)

    def count(self, name: str) -> int:
        return len(self.layout[name])

    def get(self, name: str) -> str | None:
        """Return the value of the first line with this name, unfolded."""
        if places := self.layout[name]:
            line = self._lines[places[0]]
            return value_of(line) if "\n" in line else line.partition(":")[2].strip(" \t")
        return None

    def get_all(self, name: str) -> list[str]:
        """Return the value of every line with this name, unsplit."""
        found = []
        for index in self.layout[name]:
            found.append(value_of(self._lines[index]))
        return found

    def values(self, name: str) -> list[str]:
        """Return the items of a list header, whether repeated or comma-joined."""
        found: list[str] = []
        for index in self.layout[name]:
            found += _items_of(self._lines[index])
        return found

    def first(self, name: str) -> str | None:
        for index in self.layout[name]:
            line = self._lines[index]
            if match := _PLAIN_FIRST.match(line):
                return match[2]
            if items := _items_of(line):
                return items[0]
        return None

    def add(self, name: str, value: str) -> None:
        """Add a line at the end, but before a closing Content-Length."""
        names = self.layout.names
        self._insert(len(names) - (names[-1:] == ("content-length",)), name, value)

    def push(self, name: str, value: str) -> None:
        """Add a line above all others of its name, or with none at the very top."""
        places = self.layout[name]
        self._insert(places[0] if places else 0, name, value)

    def set(self, name: str, value: str) -> None:
        """Leave exactly one line of this name, where the first one stood."""
        places = self.layout[name]
        if len(places) == 1 and "\n" not in value and "\r" not in value:
            self._lines[places[0]] = f"{name}: {value}"
        else:
            self.set_all(name, [value])

    def set_all(self, name: str, values: Sequence[str]) -> None:
        """Replace all lines of this name with one line per value."""
        if places := self.layout[name]:
            self._delete(places)
        for offset, value in enumerate(values):
            if places:
                self._insert(places[0] + offset, name, value)
            else:
                self.add(name, value)

    def echo(self, name: str, other: "Headers") -> None:
        """Take over another message's line, of a header that both have exactly once."""
        self._lines[self.layout[name][0]] = other._lines[other.layout[name][0]]

    def remove(self, *names: str) -> None:
        if places := self.layout[names]:
            self._delete(places)

    def remove_if(
        self, unwanted: Callable[[str, str], bool], sparing: tuple[str, ...] = ()
    ) -> None:
        """Remove each line for which `unwanted(full name in lower case, value)` holds."""
        names, lines = self.layout.names, self._lines
        spared = self.layout[sparing]
        places = [
            i
            for i, name in enumerate(names)
            if i not in spared and unwanted(name, value_of(lines[i]))
        ]
        if places:
            self._delete(tuple(places))

    def edit(self, name: str, change: Callable[[str], str | None]) -> None:
        """Replace each item of a list header, or drop it for None. Unchanged lines stay as is."""
        for index in reversed(self.layout[name]):
            old = _items_of(self._lines[index])
            new = [value for value in map(change, old) if value is not None]
            if new != old:
                self._rewrite(index, new)

    def replace_first(self, name: str, value: str | None) -> None:
        """Replace the first item of a list header, or drop it for None."""
        for index in self.layout[name]:
            line = self._lines[index]
            if value is None and (match := _PLAIN_FIRST.match(line)):
                if rest := line[match.end() :]:
                    self._lines[index] = match[1] + rest
                else:
                    self._delete((index,))
                return
            if items := _items_of(line):
                items[:1] = () if value is None else (value,)
                self._rewrite(index, items)
                return

    def _rewrite(self, index: int, items: list[str]) -> None:
        if items:
            self._lines[index] = f"{self._lines[index].partition(':')[0]}: {', '.join(items)}"
        else:
            self._delete((index,))

    def _insert(self, index: int, name: str, value: str) -> None:
        if "\n" in value or "\r" in value:
            raise ValueError(f"a line break in the value of {name}")
        self.layout = with_line(self.layout, index, name)
        self._lines.insert(index, f"{name}: {value}")

    def _delete(self, places: Places) -> None:
        self.layout = without_lines(self.layout, places)
        for index in places[::-1]:
            del self._lines[index]
