"""`ecnam import names`: a table of numbers and names into the directory."""

from collections.abc import Iterator
from pathlib import Path

from connectors.base import METADATA_FIELDS, CallerName
from ecnam.display import MAX_TEXT_LENGTH, clean_metadata, clean_text
from ecnam.importing.cells import NO_VALUE, is_rounded, plain_number, why_no_number
from ecnam.importing.report import ImportReport
from ecnam.importing.table import Row, Table, open_table
from ecnam.storage.database import Database
from ecnam.storage.names import load_names, read_name_key

# Best first. Vague headings such as "type", "url" and "category" are left out on purpose.
HEADINGS = {
    "number": (
        *("number", "phone", "phone number", "phone no", "telephone", "telephone number"),
        *("tel", "tel no", "tn", "did", "e164", "msisdn", "ani", "cli", "caller id number"),
        *("calling number", "caller number", "mobile", "mobile number", "mobile phone"),
    ),
    "name": (
        *("display name", "caller name", "caller id name", "calling name", "cnam", "full name"),
        *("name", "contact name", "customer name", "subscriber name"),
    ),
    "first_name": ("first name", "given name", "forename", "first"),
    "last_name": ("last name", "family name", "surname", "last"),
    "organisation": (
        *("organisation", "organization", "organisation name", "organization name"),
        *("company", "company name", "business name"),
    ),
    "address": ("address", "postal address", "street address"),
    "language": ("language", "lang"),
    "email": ("email", "email address"),
    "business_type": ("business type", "industry"),
    "logo": ("logo", "logo url"),
}
_NAMING_COLUMNS = {"name", "first_name", "last_name", "organisation"}


def import_names(
    path: Path,
    database: Database,
    *,
    region: str,
    encoding: str | None = None,
    number_column: str | None = None,
    name_column: str | None = None,
) -> ImportReport:
    """Add or replace an entry for each usable row. On UserError nothing has changed.

    A column is given by its heading, or by its position from 1.
    """
    report = ImportReport()

    def is_key(cell: str) -> bool:
        return read_name_key(plain_number(cell), region) is not None or is_rounded(cell)

    def skip_repeat(row: int, last: int) -> None:
        report.skip(row, f"row {last} has the same number, and takes its place")

    with open_table(path, encoding=encoding) as table:
        chosen = {"number": number_column, "name": name_column}
        table.find_columns(HEADINGS, "number", is_key, chosen=chosen)
        _find_name_column(table)
        counts = load_names(database, _read_entries(table, region, report), skip_repeat)
    report.added, report.changed, report.unchanged = counts
    return report


def _find_name_column(table: Table) -> None:
    if _NAMING_COLUMNS.intersection(table.columns):
        return
    filled = {i for cells in table.sample for i, cell in enumerate(cells[: table.width]) if cell}
    others = filled - {table.columns["number"]}
    if table.header or len(others) != 1:
        raise table.error(
            "cannot tell which column has the name. "
            f"Give its heading or position with --name-column.{table.known_headings()}"
        )
    table.columns["name"] = others.pop()


def _read_entries(
    table: Table, region: str, report: ImportReport
) -> Iterator[tuple[int, str, CallerName]]:
    fields = [field for field in METADATA_FIELDS if field in table.columns]
    for row in table.rows(report.skip):
        cell = row.get("number")
        key = read_name_key(plain_number(cell), region)
        name = _name_in(row)
        metadata = clean_metadata({field: _text(row, field) for field in fields}, fields)
        if key is None:
            report.skip(row.number, _why_no_key(cell))
        elif not name:
            report.skip(row.number, "the name is blank")
        elif len(name) > MAX_TEXT_LENGTH:
            report.skip(row.number, f"the name is longer than {MAX_TEXT_LENGTH} characters")
        elif "\ufffd" in name:
            report.skip(row.number, f"{name!r} lost a letter when its encoding was changed")
        elif _text(row, "logo") and "logo" not in metadata:
            report.skip(row.number, "the logo is not an http, https or data:image URI")
        else:
            yield row.number, key, CallerName(name, metadata)


def _name_in(row: Row) -> str:
    return (
        _text(row, "name")
        or f"{_text(row, 'first_name')} {_text(row, 'last_name')}".strip()
        or _text(row, "organisation")
    )


def _text(row: Row, column: str) -> str:
    cell = row.get(column)
    return "" if cell in NO_VALUE else clean_text(cell)


def _why_no_key(cell: str) -> str:
    if cell.endswith("*"):
        return f"{cell[:40]!r} is not a prefix; write one with its country code, as in +1202555*"
    return why_no_number(cell)
