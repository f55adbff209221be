"""From lines to rows of cells (RFC 4180), without letting a stray quote swallow rows."""

import csv
from collections.abc import Iterable, Iterator

Record = tuple[int, list[str]]  # The line that a row starts on, and its trimmed cells.


class UnclosedQuoteError(Exception):
    def __init__(self, row: int) -> None:
        self.row = row


def read_records(lines: Iterable[str], separator: str) -> Iterator[Record]:
    """Yield every row that is not blank."""
    remaining = iter(lines)
    row = 0
    for line in remaining:
        row += 1
        first = row
        if '"' in line:
            cells, extra_lines = _split_quoted(line, remaining, separator, row)
            row += extra_lines
        else:
            cells = line.split(separator)
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield first, cells


def _split_quoted(
    line: str, remaining: Iterator[str], separator: str, row: int
) -> tuple[list[str], int]:
    extra_lines = 0

    def feed() -> Iterator[str]:
        nonlocal extra_lines
        yield line
        for following in remaining:
            extra_lines += 1
            yield following

    try:
        reader = csv.reader(feed(), delimiter=separator, skipinitialspace=True, strict=True)
        return next(reader), extra_lines
    except csv.Error:
        if extra_lines or line.count('"') % 2:
            raise UnclosedQuoteError(row) from None
    # Only text after a closing quote, as in `"Reed, Ada" ,202`. That harms no other row.
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True)), 0
