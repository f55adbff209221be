"""The directory: names and metadata by number, or by a prefix written `+1202555*`."""

import json
import re
import sqlite3
import unicodedata
from typing import Any

from connectors.base import CallerName
from ecnam.numbers import read_number
from ecnam.storage.database import Database

_PREFIX = re.compile(r"\+[1-9][0-9]{0,14}\*")
_PUNCTUATION = re.compile(r"[\s()./\-\u2010-\u2015\u2212]")


def read_name_key(text: str, region: str) -> str | None:
    """Return the E.164 number or the prefix that `text` spells, or None.

    A prefix needs its plus sign, as it is too short to show whether it has a country code.
    """
    if "*" not in text:
        return read_number(text, region)
    prefix = _PUNCTUATION.sub("", unicodedata.normalize("NFKC", text))
    return prefix if _PREFIX.fullmatch(prefix) else None


class NameStore:
    """Reads never suspend. Any method may raise StorageError."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def get(self, key: str) -> CallerName | None:
        """Return the entry with exactly this key."""
        return _entry(self._database.read("SELECT name, metadata FROM names WHERE number = ?", key))

    async def match(self, number: str) -> CallerName | None:
        """Return the number's entry, or else that of its longest prefix."""
        if entry := await self.get(number):
            return entry
        prefixes = [f"{number[:length]}*" for length in range(2, len(number) + 1)]
        # "*" sorts before the digits, so the last of these keys is the longest.
        query = (
            f"SELECT name, metadata FROM names WHERE number IN ({','.join('?' * len(prefixes))})"
            " ORDER BY number DESC LIMIT 1"
        )
        return _entry(self._database.read(query, *prefixes))

    async def put(self, key: str, entry: CallerName) -> bool:
        """Create or replace an entry. Return True if it is new."""

        def change(connection: sqlite3.Connection) -> bool:
            known = connection.execute("SELECT 1 FROM names WHERE number = ?", (key,)).fetchall()
            connection.execute("REPLACE INTO names VALUES (?, ?, ?)", (key, *encode_entry(entry)))
            return not known

        return await self._database.write(change)

    async def delete(self, key: str) -> bool:
        """Return True if there was such an entry."""

        def change(connection: sqlite3.Connection) -> bool:
            return connection.execute("DELETE FROM names WHERE number = ?", (key,)).rowcount > 0

        return await self._database.write(change)


def encode_entry(entry: CallerName) -> tuple[str | None, str | None]:
    if not entry.metadata:
        return entry.name, None
    # Sorted, so that equal metadata are equal text.
    return entry.name, json.dumps(dict(entry.metadata), sort_keys=True, separators=(",", ":"))


def decode_entry(name: str | None, metadata: str | None) -> CallerName:
    return CallerName(name, json.loads(metadata) if metadata else {})


def _entry(rows: list[tuple[Any, ...]]) -> CallerName | None:
    return decode_entry(*rows[0]) if rows else None
