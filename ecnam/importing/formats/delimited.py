"""CSV and its kin (RFC 4180), without letting a stray quote swallow rows."""

import csv
import re
from collections.abc import Iterator
from contextlib import closing
from functools import partial

from ecnam.importing.formats.reading import Reading, Records
from ecnam.importing.report import Skip
from ecnam.importing.source import Source
from ecnam.importing.text import read_lines

SEPARATORS = (",", ";", "\t", "|")

_SEP_LINE = re.compile(r'"?sep=([^"\r\n])"?[,;\t ]*\r?\n?', re.IGNORECASE)
_UNCLOSED_QUOTE = (
    "a quotation mark opens a value and none closes it, so the rows after it cannot be told "
    "apart. Close it or remove it."
)


def delimited_readings(source: Source, encoding: str) -> list[Reading]:
    """Return a reading for each separator that the file may have."""
    with closing(read_lines(source, encoding)) as lines:
        declared = _SEP_LINE.fullmatch(next(lines, ""))
    return [
        Reading(partial(_records, source, encoding, separator), separator=separator)
        for separator in ([declared[1]] if declared else SEPARATORS)
    ]


def _records(source: Source, encoding: str, separator: str, _: Skip) -> Records:
    row = 0
    with closing(read_lines(source, encoding)) as lines:
        for line in lines:
            first = row = row + 1
            if row == 1 and _SEP_LINE.fullmatch(line):
                continue
            if '"' in line:
                try:
                    cells, extra_lines = _split_quoted(line, lines, separator)
                except csv.Error:
                    raise source.job.error(_UNCLOSED_QUOTE, row) from None
                row += extra_lines
            else:
                cells = line.split(separator)
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield first, cells


def _split_quoted(line: str, remaining: Iterator[str], separator: str) -> tuple[list[str], int]:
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
            raise
    # Only text after a closing quote, as in `"Reed, Ada" ,202`. That harms no other row.
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True)), 0
