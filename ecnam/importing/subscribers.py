"""`ecnam import subscribers`: a table of identities and their settings into the store."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import get_args

from pydantic import BaseModel

from ecnam.config.settings import Settings
from ecnam.errors import UserError
from ecnam.importing.cells import is_rounded, plain_number, why_no_number
from ecnam.importing.report import ImportReport
from ecnam.importing.table import Row, Table, fold, open_table
from ecnam.numbers import read_identity
from ecnam.storage.database import Database
from ecnam.storage.subscriber_layers import read_aliases
from ecnam.storage.subscriber_load import Amendment, load_subscribers
from ecnam.subscriber import MAX_ALIASES, Subscriber

_SWITCH = {
    **dict.fromkeys(("yes", "y", "true", "on", "1"), True),
    **dict.fromkeys(("no", "n", "false", "off", "0"), False),
}
# A semicolon before a letter starts a URI parameter, unless the letters are a scheme.
_ALIAS_SEPARATOR = re.compile(r"[,|\n]|;(?=\s*(?:[^a-z\s]|sips?:|tel:|$))", re.IGNORECASE)


def _spellings(model: type[BaseModel], prefix: str = "") -> dict[str, Mapping[str, bool | str]]:
    """Return each field of the model by its dotted name, with its values by their spelling."""
    found: dict[str, Mapping[str, bool | str]] = {}
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            found |= _spellings(type(field.default), f"{prefix}{name}.")
        elif isinstance(field.default, bool):
            found[prefix + name] = _SWITCH
        elif isinstance(field.default, str):
            found[prefix + name] = {value: value for value in get_args(field.annotation)}
    return found


_VALUES = _spellings(Subscriber)

HEADINGS = {
    "identity": (
        *("identity", "public identity", "impu", "subscriber", "subscriber number", "uri"),
        *("sip uri", "number", "msisdn", "mdn", "e164", "tn", "did", "phone", "phone number"),
        *("telephone", "telephone number", "tel"),
    ),
    "aliases": ("aliases", "alias"),
    # A service's name alone stands for its mode, or for whether it is active.
    **{field: (field, re.sub(r"\.(mode|active)$", "", field)) for field in _VALUES},
}


def import_subscribers(
    path: Path, database: Database, settings: Settings, *, encoding: str | None = None
) -> ImportReport:
    """Provision a subscriber for each usable row. On UserError nothing has changed.

    A blank cell stands for the default. A column that the file lacks is left as it was, so a
    file about one service cannot lift another.
    """
    report = ImportReport()

    def is_key(cell: str) -> bool:
        return read_identity(plain_number(cell), settings.region) is not None or is_rounded(cell)

    with open_table(path, encoding=encoding) as table:
        table.find_columns(HEADINGS, "identity", is_key)
        _refuse_unknown_headings(table)
        amendments = _read_rows(table, settings.region, report)
        counts = load_subscribers(database, amendments, settings.subscriber_defaults, report.skip)
    report.added, report.changed, report.unchanged = counts
    return report


def _refuse_unknown_headings(table: Table) -> None:
    """Passing over a misspelt OIR column would show the numbers that it was to hide."""
    if not table.header:
        raise table.error('there is no header row. Add one, such as "identity,oir.mode".')
    columns = {fold(heading): column for column, names in HEADINGS.items() for heading in names}
    for index, heading in enumerate(table.header):
        if not heading or index in table.columns.values():
            continue
        if column := columns.get(fold(heading)):
            twin = table.header[table.columns[column]]
            raise table.error(f"{twin!r} and {heading!r} both head the {column} column. Keep one.")
        close = get_close_matches(fold(heading), columns, n=1)
        hint = f"Did you mean {columns[close[0]]!r}? " if close else ""
        raise table.error(
            f"the column {heading[:40]!r} is not known. {hint}Remove it, or head it with one of "
            f"{', '.join(HEADINGS)}."
        )


def _read_rows(table: Table, region: str, report: ImportReport) -> Iterator[Amendment]:
    unheaded = [index for index, heading in enumerate(table.header) if not heading]
    for row in table.rows(report.skip):
        if filled := [i for i in unheaded if i < len(row.cells) and row.cells[i]]:
            report.skip(row.number, f"column {filled[0] + 1} has a value but no heading")
            continue
        try:
            yield _read_row(row, region)
        except UserError as error:
            report.skip(row.number, str(error))


def _read_row(row: Row, region: str) -> Amendment:
    cell = row.get("identity")
    identity = read_identity(plain_number(cell), region)
    if identity is None:
        named = re.search(r"[:@]", cell)
        raise UserError(
            f"{cell[:40]!r} is not a sip:user@host URI" if named else why_no_number(cell)
        )
    # A row that ends early may have been cut off, so its missing cells are not blank ones.
    present = [column for column, index in row.columns.items() if index < len(row.cells)]
    aliases = read_aliases(identity, _split_aliases(row.get("aliases"), region), region)
    fields = {field: _read_value(field, row.get(field)) for field in present if field in _VALUES}
    return Amendment(row.number, identity, aliases if "aliases" in present else None, fields)


def _split_aliases(cell: str, region: str) -> list[str]:
    aliases: list[str] = []
    for part in _ALIAS_SEPARATOR.split(plain_number(cell)):
        # A space may lie within a number, or between two aliases.
        whole = plain_number(part.strip())
        words = whole.split()
        if len(words) > 1 and not all(read_identity(word, region) for word in words):
            words = [whole]
        aliases += words
    if len(aliases) > MAX_ALIASES:
        raise UserError(f"there are more than {MAX_ALIASES} aliases")
    return aliases


def _read_value(field: str, cell: str) -> bool | str | None:
    if not cell:
        return None
    values = _VALUES[field]
    spelling = cell if cell in values else _respell(cell)
    if spelling not in values:
        allowed = "yes or no" if values is _SWITCH else " or ".join(values)
        raise UserError(f"{field} is {cell[:40]!r}; write {allowed}")
    return values[spelling]


def _respell(cell: str) -> str:
    """Undo what a person or a spreadsheet does to a value: "Not Restricted", "1.0"."""
    text = unicodedata.normalize("NFKC", cell).casefold()
    text = re.sub(r"([.,]0*)?(e\+0+)?$", "", text)
    return re.sub(r"[\s_]+", "-", text).removeprefix("presentation-")
