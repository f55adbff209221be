"""The allow, block and do-not-originate lists, by number or by a prefix written `+1202555*`."""

import sqlite3
from collections.abc import Sequence
from typing import Literal, NamedTuple

from ecnam.storage.database import Database

ListName = Literal["allow", "block", "dno"]
OPERATOR = ""  # The owner of the lists that hold for everyone.

_THIS_ENTRY = "number = ? AND owner = ? AND list = ?"


class ListEntry(NamedTuple):
    number: str
    owner: str
    list: ListName
    note: str | None = None


class ListStore:
    """Reads never suspend. Any method may raise StorageError."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def matching(self, number: str, owners: Sequence[str]) -> list[ListEntry]:
        """Return the operator's and these owners' entries for the number or a prefix of it."""
        keys = [number, *(f"{number[:length]}*" for length in range(2, len(number) + 1))]
        owners = [OPERATOR, *owners]
        query = (
            f"SELECT number, owner, list FROM lists WHERE number IN ({','.join('?' * len(keys))})"
            f" AND owner IN ({','.join('?' * len(owners))})"
        )
        return [ListEntry(*row) for row in self._database.read(query, *keys, *owners)]

    async def get(self, entry: ListEntry) -> ListEntry | None:
        """Return the entry with its note."""
        rows = self._database.read(f"SELECT * FROM lists WHERE {_THIS_ENTRY}", *entry[:3])
        return ListEntry(*rows[0]) if rows else None

    async def page(self, name: ListName, owner: str, after: str, count: int) -> list[ListEntry]:
        query = "SELECT * FROM lists WHERE owner = ? AND list = ? AND number > ? ORDER BY number"
        rows = self._database.read(f"{query} LIMIT ?", owner, name, after, count)
        return [ListEntry(*row) for row in rows]

    async def put(self, entry: ListEntry) -> bool:
        """Create or replace an entry. Return True if it is new."""

        def change(connection: sqlite3.Connection) -> bool:
            known = connection.execute(f"DELETE FROM lists WHERE {_THIS_ENTRY}", entry[:3]).rowcount
            connection.execute("INSERT INTO lists VALUES (?, ?, ?, ?)", entry)
            return not known

        return await self._database.write(change)

    async def delete(self, entry: ListEntry) -> bool:
        """Return True if there was such an entry."""
        query = f"DELETE FROM lists WHERE {_THIS_ENTRY}"
        return await self._database.write(lambda db: db.execute(query, entry[:3]).rowcount > 0)
