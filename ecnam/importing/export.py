"""`ecnam export`: CSV that no spreadsheet runs, and that an import turns into the same rows."""

from collections.abc import Iterator

import phonenumbers

from connectors.base import METADATA_FIELDS
from ecnam.display import MAX_LOGO_LENGTH, MAX_TEXT_LENGTH
from ecnam.importing.cells import EXACT, write_text
from ecnam.importing.lists import MAX_NOTE_LENGTH
from ecnam.storage.backend import Backend
from ecnam.storage.lists import ListName
from ecnam.storage.table_loads import all_listed, all_names


def name_rows(database: Backend, region: str) -> Iterator[list[str]]:
    yield ["number", "name", *METADATA_FIELDS]
    for key, entry in all_names(database):
        # For a blank name, an import would take the organisation.
        name = write_text(entry.name, MAX_TEXT_LENGTH) or f"{EXACT}null"
        metadata = (
            write_text(entry.metadata.get(f), MAX_LOGO_LENGTH if f == "logo" else MAX_TEXT_LENGTH)
            for f in METADATA_FIELDS
        )
        yield [_key(key, region), name, *metadata]


def list_rows(
    database: Backend, region: str, name: ListName, owner: str | None
) -> Iterator[list[str]]:
    """Yield one owner's entries, or with None everyone's."""
    yield ["number", "subscriber", "note"]
    for entry in all_listed(database, name, owner):
        subscriber = _key(entry.owner, region) or "operator"
        yield [_key(entry.number, region), subscriber, write_text(entry.note, MAX_NOTE_LENGTH)]


def _key(key: str, region: str) -> str:
    """A spreadsheet drops a plus sign and rounds from 12 digits. Only +1 at home survives that."""
    if not key.startswith("+"):
        return key
    is_home = key.startswith("+1") and phonenumbers.country_code_for_region(region) == 1
    return key if is_home and not key.endswith("*") else f"'{key}"
