"""One streaming reader for every import.

    with open_table(path, encoding=encoding) as table:
        table.find_columns({"number": ["phone", "tel"], "name": ["name"]}, "number", is_number)
        for row in table.rows(report.skip):
            print(row.number, row.get("name"))

The importer's headings and its test for a key decide which separator is the right one and which
row is the header. A file that cannot be read raises UserError, also in the middle of `rows`.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from ecnam.errors import UserError
from ecnam.importing.records import Record, UnclosedQuoteError, read_records
from ecnam.importing.text import open_lines

SEPARATORS = (",", ";", "\t", "|")
SAMPLE_LINES = 200

_SEP_LINE = re.compile(r'"?sep=([^"\r\n])"?[,;\t ]*\r?\n?', re.IGNORECASE)
_OTHER_FORMATS = (
    (re.compile(r"BEGIN:VCARD", re.IGNORECASE), "a vCard file"),
    (re.compile(r'\{\s*"|\[\s*[{\[]'), "JSON"),
    (re.compile(r"<(?:\?xml|!doctype|html|table)", re.IGNORECASE), "XML or HTML"),
)


@dataclass(slots=True)
class Row:
    number: int  # The line of the file that it starts on, from 1.
    cells: list[str]  # Trimmed.
    columns: Mapping[str, int]

    def get(self, column: str) -> str:
        """Return a cell, or nothing if the file or this row lacks the column."""
        index = self.columns.get(column)
        return self.cells[index] if index is not None and index < len(self.cells) else ""


@contextmanager
def open_table(path: Path, *, encoding: str | None = None) -> Iterator["Table"]:
    with open_lines(path, encoding) as lines:
        yield Table(path, lines)


def fold(heading: str) -> str:
    """Spell a heading without case, spaces and punctuation."""
    return "".join(filter(str.isalnum, heading.casefold()))


class Table:
    """Call `find_columns`, and then `rows` once."""

    def __init__(self, path: Path, lines: Iterator[str]) -> None:
        self.path = path
        self.header: list[str] = []  # As the file spells it. Empty if it has none.
        self.columns: dict[str, int] = {}  # The importer may add to these before it reads rows.
        self.sample: list[list[str]] = []  # The first rows that have a key.
        self.width = 0  # Cells in the header, or else in most rows.
        self._header_row = 0
        self._head, self._tail = list(islice(lines, SAMPLE_LINES)), lines
        self._separators: Sequence[str] = SEPARATORS
        if self._head and (declared := _SEP_LINE.fullmatch(self._head[0])):
            self._separators, self._head[0] = [declared[1]], "\n"
        self._separator = self._separators[0]
        self._refuse_what_is_no_table()

    def find_columns(
        self,
        synonyms: Mapping[str, Sequence[str]],
        key: str,
        is_key: Callable[[str], bool],
        *,
        chosen: Mapping[str, str | None] | None = None,
    ) -> None:
        """Find the separator, the header and the columns.

        `synonyms` lists the headings of each column, best first. `key` is the column that every
        row needs, and `is_key` knows its values, so it is also found in a file with no header.
        `chosen` has an entry for each column with a `--COLUMN-column` option: the heading or the
        position (from 1) that the user gave, or None.
        """
        options = chosen or {}
        given = {column: choice.strip() for column, choice in options.items() if choice}
        by_position = {column: choice for column, choice in given.items() if choice.isdecimal()}
        headings = {
            column: [fold(name) for name in ([given[column]] if column in given else names)]
            for column, names in synonyms.items()
            if column not in by_position
        }
        records = self._find_header({*chain(*headings.values())} - {""}, is_key)
        self.sample = [cells for _, cells in records if any(map(is_key, cells))]
        self.width = len(self.header) or _usual_width(self.sample)
        widest = max((len(cells) for _, cells in records), default=self.width)
        for column, choice in by_position.items():
            if not 1 <= int(choice) <= max(widest, self.width):
                raise self.error(f"there is no column {choice}. Check --{column}-column.")
            self.columns[column] = int(choice) - 1
        for column in given.keys() - by_position:
            if headings[column][0] not in map(fold, self.header):
                raise self.error(f"no column is headed {given[column]!r}.{self.known_headings()}")
        advice = f"Name it with --{key}-column." if key in options else f'Head it "{key}".'
        if key not in self.columns:
            if not self.header:
                self._refuse_unknown_header(records, is_key, synonyms[key][0], options)
            self._place_key(key, headings[key], self._columns_with(is_key), advice)
        for column, names in headings.items():
            if column != key:
                self._place(column, names)
        placed = [self.columns.get(column) for column in given]
        if None in placed or len(set(placed)) < len(placed):
            raise self.error(f"one column cannot be both the {' and the '.join(options)}.")

    def rows(self, skip: Callable[[int, str], None]) -> Iterator[Row]:
        """Yield the rows below the header. Those whose cells have shifted go to `skip`."""
        width = self.width
        try:
            for number, cells in read_records(chain(self._head, self._tail), self._separator):
                if number <= self._header_row or cells == self.header:  # It repeats on each page.
                    continue
                if width and len(cells) > width and any(cells[width:]):
                    advice = f"put quotes around any value with {self._separator!r} in it"
                    skip(number, f"the row has {len(cells)} cells instead of {width}; {advice}")
                else:
                    yield Row(number, cells, self.columns)
        except UnclosedQuoteError as error:
            raise self._unclosed_quote(error) from None

    def error(self, problem: str) -> UserError:
        return UserError(f"{self.path}: {problem}")

    def known_headings(self) -> str:
        return f" The headings are {_listed(self.header)}." if self.header else ""

    def _unclosed_quote(self, error: UnclosedQuoteError) -> UserError:
        return UserError(
            f"{self.path}, row {error.row}: a quotation mark opens a value and none closes it, "
            "so the rows after it cannot be told apart. Close it or remove it."
        )

    def _refuse_what_is_no_table(self) -> None:
        start = "".join(self._head).lstrip()
        if not start and not self._head[SAMPLE_LINES - 1 :]:
            raise self.error("the file is empty.")
        for signature, kind in _OTHER_FORMATS:
            if signature.match(start):
                raise UserError(f"{self.path} is {kind}, which cannot be imported. Save it as CSV.")

    def _find_header(self, headings: set[str], is_key: Callable[[str], bool]) -> list[Record]:
        """Take the separator that shows the most headings and keys; return the rows below."""
        best: tuple[int, ...] = ()
        below: list[Record] = []
        fault: UnclosedQuoteError | None = None
        for separator in self._separators:
            records, broken = self._read_head(separator)
            fault = fault or broken
            matches, (header_row, header) = _best_header(records, headings, is_key)
            keys = sum(any(map(is_key, cells)) for _, cells in records)
            score = (matches, keys, _usual_width([cells for _, cells in records]))
            if score > best:
                best, self._separator = score, separator
                self._header_row, self.header = header_row, header
                below = [record for record in records if record[0] > header_row]
        # Before any data, a stray quote would pass for a missing column.
        if fault and not any(any(map(is_key, cells)) for _, cells in below):
            raise self._unclosed_quote(fault)
        return below

    def _read_head(self, separator: str) -> tuple[list[Record], UnclosedQuoteError | None]:
        records: list[Record] = []
        try:
            records.extend(read_records(self._head, separator))
        except UnclosedQuoteError as error:
            return records, error  # The separator may be wrong, or the sample end within a value.
        return records, None

    def _columns_with(self, is_key: Callable[[str], bool]) -> set[int]:
        return {index for cells in self.sample for index, cell in enumerate(cells) if is_key(cell)}

    def _refuse_unknown_header(
        self,
        records: list[Record],
        is_key: Callable[[str], bool],
        heading: str,
        options: Mapping[str, str | None],
    ) -> None:
        """Columns are taken by their content only if no header says what they are."""
        for row, cells in records:
            if any(map(is_key, cells)):
                return
            if sum(map(bool, cells)) > 1 and not re.search(r"\d", "".join(cells)):
                flags = " and ".join(f"--{column}-column" for column in options)
                raise self.error(
                    f"none of the headings in row {row} is known: {_listed(cells)}. "
                    + (f"Name the columns with {flags}." if flags else f'Head one "{heading}".')
                )

    def _place_key(self, key: str, names: list[str], keyed: set[int], advice: str) -> None:
        if self.header:
            found = [index for index, cell in enumerate(self.header) if fold(cell) in names]
            # Beside "Phone", a column headed "Number" may only count the rows.
            found = [index for index in found if index in keyed] or found
        else:
            found = sorted(keyed)
        found = [index for index in found if index not in self.columns.values()]
        if not found:
            raise self.error(f"cannot find the {key} column. {advice}{self.known_headings()}")
        if len(found) > 1:
            rivals = [self.header[index] if self.header else str(index + 1) for index in found]
            raise self.error(f"any of the columns {_listed(rivals)} could be the {key}. {advice}")
        self.columns[key] = found[0]

    def _place(self, column: str, names: list[str]) -> None:
        for name in names:
            found = [
                index
                for index, cell in enumerate(self.header)
                if fold(cell) == name and index not in self.columns.values()
            ]
            if len(found) > 1:
                raise self.error(f"two columns are headed {self.header[found[0]]!r}. Rename one.")
            if found:
                self.columns[column] = found[0]
                return


def _best_header(
    records: list[Record], headings: set[str], is_key: Callable[[str], bool]
) -> tuple[int, Record]:
    """Return the row above the data that has the most headings, and how many it has."""
    matches, keys = 0, 0
    header: Record = (0, [])
    for row, cells in records:
        keys += any(map(is_key, cells))
        if keys > 1 or (keys and matches):
            break
        # Below a key, one heading is only a caller named "Mobile". Two are a header under a
        # title such as "Help desk,202-555-0100".
        known = len(headings.intersection(map(fold, cells)))
        if known > keys and (known, len(cells)) > (matches, len(header[1])):
            matches, header = known, (row, cells)
    return matches, header


def _usual_width(rows: list[list[str]]) -> int:
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], -width), default=0)


def _listed(cells: Sequence[str]) -> str:
    shown = [repr(cell[:40]) for cell in cells if cell]
    return ", ".join(shown[:40]) + (" and more" if len(shown) > 40 else "")
