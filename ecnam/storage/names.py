"""The directory: names and metadata by number, or by a prefix written `+1202555*`."""

import json
import re
import sqlite3
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from typing import Any

from connectors.base import CallerName
from ecnam.numbers import read_number
from ecnam.storage.database import LOCK_WAIT_S, Database, StorageError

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
            connection.execute("REPLACE INTO names VALUES (?, ?, ?)", (key, *_columns(entry)))
            return not known

        return await self._database.write(change)

    async def delete(self, key: str) -> bool:
        """Return True if there was such an entry."""

        def change(connection: sqlite3.Connection) -> bool:
            return connection.execute("DELETE FROM names WHERE number = ?", (key,)).rowcount > 0

        return await self._database.write(change)


def load_names(
    database: Database,
    rows: Iterable[tuple[int, str, CallerName]],
    on_repeat: Callable[[int, int], None],
) -> tuple[int, int, int]:
    """Store `(row, key, entry)`s, all or none; return how many were added, changed, unchanged.

    Of rows with one key the last counts, and `on_repeat` gets each other row with that last one.
    This blocks, but holds the write lock only to copy what differs: the rest happens in temporary
    tables, which lock nothing and vanish if the process dies.
    """
    try:
        with closing(sqlite3.connect(database.path, LOCK_WAIT_S, isolation_level=None)) as db:
            distinct = _stage(db, rows, on_repeat)
            added, changed = _compare(db)
            if added or changed:
                db.execute(
                    "REPLACE INTO main.names SELECT number, name, metadata FROM temp.different"
                )
                # The names are in. A running server would keep the log at this size for good.
                with suppress(sqlite3.Error):
                    db.execute("PRAGMA main.wal_checkpoint(TRUNCATE)")
    except sqlite3.Error as error:
        raise StorageError(f"Cannot write {database.path}: {error}") from error
    return added, changed, distinct - added - changed


def _stage(
    db: sqlite3.Connection,
    rows: Iterable[tuple[int, str, CallerName]],
    on_repeat: Callable[[int, int], None],
) -> int:
    # Appending and then sorting stays fast where inserting by key would outgrow the page cache.
    db.execute("CREATE TEMP TABLE arrived (line INTEGER, number TEXT, name TEXT, metadata TEXT)")
    db.execute("BEGIN")
    arrived = db.executemany(
        "INSERT INTO arrived VALUES (?, ?, ?, ?)",
        ((line, key, *_columns(entry)) for line, key, entry in rows),
    ).rowcount
    db.execute("COMMIT")
    db.execute(
        "CREATE TEMP TABLE latest (number TEXT PRIMARY KEY, line INTEGER, name TEXT, metadata TEXT)"
        " WITHOUT ROWID"
    )
    # Beside max(), SQLite takes the bare columns from the row that has the maximum.
    distinct = db.execute(
        "INSERT INTO latest SELECT number, max(line), name, metadata FROM arrived GROUP BY number"
    ).rowcount
    if distinct < arrived:
        for line, last in db.execute(
            "SELECT arrived.line, latest.line FROM arrived JOIN latest USING (number)"
            " WHERE arrived.line < latest.line"
        ):
            on_repeat(line, last)
    db.execute("DROP TABLE arrived")
    return distinct


def _compare(db: sqlite3.Connection) -> tuple[int, int]:
    db.execute(
        """CREATE TEMP TABLE different AS
        SELECT latest.number, latest.name, latest.metadata, old.number IS NULL AS is_new
        FROM latest LEFT JOIN main.names AS old USING (number)
        WHERE old.number IS NULL
            OR old.name IS NOT latest.name OR old.metadata IS NOT latest.metadata"""
    )
    different, added = db.execute("SELECT count(*), total(is_new) FROM different").fetchone()
    return int(added), different - int(added)


def _columns(entry: CallerName) -> tuple[str | None, str | None]:
    if not entry.metadata:
        return entry.name, None
    # Sorted, so that equal metadata are equal text.
    return entry.name, json.dumps(dict(entry.metadata), sort_keys=True, separators=(",", ":"))


def _entry(rows: list[tuple[Any, ...]]) -> CallerName | None:
    if not rows:
        return None
    name, metadata = rows[0]
    return CallerName(name, json.loads(metadata) if metadata else {})
