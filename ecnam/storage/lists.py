"""The allow, block and do-not-originate lists, by number or by a prefix written `+1202555*`."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Final, Literal, NamedTuple

from ecnam.numbers import can_be_key
from ecnam.storage.backend import Backend, Connection, marks
from ecnam.storage.prefixes import keys_for

ListName = Literal["allow", "block", "dno"]
OPERATOR: Final = ""  # The owner of the lists that hold for everyone.

_THIS_ENTRY: Final = "number = ? AND owner = ? AND list = ?"


class ListEntry(NamedTuple):
    number: str
    owner: str
    list: ListName
    note: str | None = None


@lru_cache(256)
def _matching(keys: int, owners: int) -> str:
    where = f"number IN ({marks(keys)}) AND owner IN ({marks(owners)})"
    return f"SELECT number, owner, list FROM lists WHERE {where}"


class ListStore:
    """Any method may raise StorageError."""

    def __init__(self, database: Backend) -> None:
        self._database, self._facts = database, database.facts

    async def matching(self, number: str, owners: Sequence[str]) -> list[ListEntry]:
        """Return the operator's and these owners' entries for the number or a prefix of it."""
        facts = self._facts
        if facts.finds_nothing("SELECT 1 FROM lists LIMIT 1"):
            return []
        keys = keys_for(number, "lists", facts)
        owners = [OPERATOR, *filter(can_be_key, owners)]
        rows = await self._database.ask(_matching(len(keys), len(owners)), (*keys, *owners))
        return [ListEntry(*row) for row in rows] if rows else []

    async def get(self, entry: ListEntry) -> ListEntry | None:
        """Return the entry with its note."""
        rows = await self._database.fetch(f"SELECT * FROM lists WHERE {_THIS_ENTRY}", *entry[:3])
        return ListEntry(*rows[0]) if rows else None

    async def page(self, name: ListName, owner: str, after: str, count: int) -> list[ListEntry]:
        query = "SELECT * FROM lists WHERE owner = ? AND list = ? AND number > ? ORDER BY number"
        rows = await self._database.fetch(f"{query} LIMIT ?", owner, name, after, count)
        return [ListEntry(*row) for row in rows]

    async def put(self, entry: ListEntry) -> bool:
        """Create or replace an entry. Return True if it is new."""

        def change(connection: Connection) -> bool:
            known = connection.execute(f"DELETE FROM lists WHERE {_THIS_ENTRY}", entry[:3]).rowcount
            connection.execute("INSERT INTO lists VALUES (?, ?, ?, ?)", entry)
            return not known

        return await self._database.write(change)

    async def delete(self, entry: ListEntry) -> bool:
        """Return True if there was such an entry."""
        query = f"DELETE FROM lists WHERE {_THIS_ENTRY}"
        return await self._database.write(lambda db: db.execute(query, entry[:3]).rowcount > 0)
