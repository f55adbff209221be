"""One streaming reader for every import.

    layout = Layout(headings={"number": ["phone"], "name": ["name"]}, key="number", is_key=is_key)
    with open_table(job, layout) as table:
        for row in table.rows():
            print(row.number, row.get("name"))

A file that cannot be read raises UserError, also in the middle of `rows`.
"""

from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass

from ecnam.importing.formats.detect import find_readings
from ecnam.importing.formats.reading import ABSENT
from ecnam.importing.header import Columns, Layout
from ecnam.importing.job import Job
from ecnam.importing.report import Cause, UnusableError
from ecnam.importing.source import Source, open_source

_ROWS_PER_PROGRESS = 1000


@dataclass(slots=True)
class Row:
    number: int  # The line of the file that it starts on, from 1.
    cells: list[str]  # Trimmed, and at least as many as there are columns.
    places: Mapping[str, list[int]]
    fault: str | None  # Why the cells cannot be trusted to be in their columns.

    def get(self, column: str) -> str:
        """Return a cell, or nothing if there is no such column. Of several, the first."""
        indexes = self.places.get(column)
        return self.cells[indexes[0]] if indexes else ""

    def all(self, column: str) -> list[str]:
        return [self.cells[index] for index in self.places.get(column, ())]

    def mentions(self, column: str) -> bool:
        """A blank cell does. One that is missing, as from a row that was cut off, does not."""
        return self.get(column) is not ABSENT and column in self.places

    def check(self) -> None:
        if self.fault:
            raise UnusableError(Cause.MALFORMED, self.fault)


@contextmanager
def open_table(job: Job, layout: Layout) -> Iterator["Table"]:
    with open_source(job) as source, closing(Table(source, layout)) as table:
        yield table


class Table:
    def __init__(self, source: Source, layout: Layout) -> None:
        self.job, self._source, self._layout = source.job, source, layout
        self.columns = Columns(self.job, layout, find_readings(source, layout.is_key))
        self._rows = self._read()

    def rows(self) -> Iterator[Row]:
        """Return the rows below the header. They can be read once."""
        return self._rows

    def close(self) -> None:
        self._rows.close()

    def _read(self) -> Generator[Row, None, None]:
        columns, job = self.columns, self.job
        header, separator = columns.header, columns.reading.separator
        headings = set(header) if columns.header_row else set()
        width = max(columns.width, *(max(indexes) + 1 for indexes in columns.places.values()))
        can_shift = separator and (header or not self._layout.is_ragged)
        with closing(columns.reading.records(job.report.skip)) as records:
            for count, (number, cells) in enumerate(records):
                if not count % _ROWS_PER_PROGRESS:
                    job.on_progress(self._source.share_read())
                if number <= columns.header_row or (cells and columns.is_comment(cells)):
                    continue
                if headings and headings.issuperset(cells) and len(cells) == len(header):
                    if cells == header:  # It repeats on each page, and where files were joined.
                        continue
                    if len(set(cells)) == len(headings):
                        raise job.error("the columns change order here. Split the file.", number)
                fault = None
                if len(cells) < width:
                    cells += [ABSENT if separator else ""] * (width - len(cells))
                elif can_shift and any(cells[width:]):
                    fault = (
                        f"the row has {len(cells)} cells instead of {width}; "
                        f"put quotes around any value with {separator!r} in it"
                    )
                yield Row(number, cells, columns.places, fault)
        job.on_progress(1.0)
