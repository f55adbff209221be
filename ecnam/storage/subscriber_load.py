"""Many subscribers in one transaction, for `ecnam import`."""

import json
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from typing import NamedTuple

from ecnam.storage import subscriber_rows as rows
from ecnam.storage.database import Database, StorageError
from ecnam.storage.subscriber_layers import Provision
from ecnam.storage.subscriber_rows import AliasTakenError, Row
from ecnam.subscriber import Subscriber

Skip = Callable[[int, str], None]


class Amendment(NamedTuple):
    """One row of a file. What it does not mention stays as it was provisioned."""

    line: int
    identity: str
    aliases: tuple[str, ...] | None  # None: not mentioned.
    fields: Mapping[str, bool | str | None]  # None: back to the default.


def load_subscribers(
    database: Database, amendments: Iterable[Amendment], defaults: Subscriber, skip: Skip
) -> tuple[int, int, int]:
    """Store all or none, and return how many were added, changed and unchanged.

    This blocks. The file is first read into a scratch database, so memory stays flat and the
    write lock is held only for the rows that differ.
    """
    try:
        with closing(sqlite3.connect("")) as scratch:  # On disk, and gone when it is closed.
            _stage(scratch, amendments, skip)
            scratch.execute("CREATE TABLE settled (line INTEGER PRIMARY KEY)")
            unchanged = scratch.executemany(
                "INSERT INTO settled VALUES (?)",
                ((new.line,) for new in _pending(scratch) if _is_stored(database, new)),
            ).rowcount
            with database.transaction() as connection:
                created = _apply(connection, scratch, defaults, skip)
    except sqlite3.Error as error:
        raise StorageError(f"Cannot write the import's temporary file: {error}") from error
    return created[True], created[False], unchanged


def _stage(scratch: sqlite3.Connection, amendments: Iterable[Amendment], skip: Skip) -> None:
    scratch.execute("CREATE TABLE arrived (line INTEGER PRIMARY KEY, identity TEXT, rest TEXT)")
    scratch.executemany(
        "INSERT INTO arrived VALUES (?, ?, ?)",
        ((new.line, new.identity, json.dumps([new.aliases, new.fields])) for new in amendments),
    )
    scratch.execute(
        """CREATE TABLE replaced AS SELECT line, last FROM
        (SELECT line, max(line) OVER (PARTITION BY identity) AS last FROM arrived)
        WHERE line < last"""
    )
    for line, last in scratch.execute("SELECT line, last FROM replaced"):
        skip(line, f"row {last} has the same identity, and takes its place")
    scratch.execute("DELETE FROM arrived WHERE line IN (SELECT line FROM replaced)")


def _pending(scratch: sqlite3.Connection) -> Iterator[Amendment]:
    query = "SELECT * FROM arrived WHERE line NOT IN (SELECT line FROM settled) ORDER BY line"
    for line, identity, rest in scratch.execute(query):
        aliases, fields = json.loads(rest)
        yield Amendment(line, identity, None if aliases is None else tuple(aliases), fields)


def _is_stored(database: Database, new: Amendment) -> bool:
    old = rows.find(database.read, new.identity)
    if old is None or old.identity != new.identity:
        return False
    with suppress(ValueError):
        return _amend(old, new) == rows.decode_provision(old)
    return False


def _amend(old: Row | None, new: Amendment) -> Provision:
    before = rows.decode_provision(old) if old else Provision(new.identity, (), {})
    fields = {**before.fields, **new.fields}
    return Provision(
        new.identity,
        before.aliases if new.aliases is None else new.aliases,
        {name: value for name, value in fields.items() if value is not None},
    )


def _apply(
    connection: sqlite3.Connection, scratch: sqlite3.Connection, defaults: Subscriber, skip: Skip
) -> Counter[bool]:
    """Count the rows by whether they created a subscriber."""
    created: Counter[bool] = Counter()
    # Two rounds, because a row may take an alias that a later row gives up.
    for is_last_round in (False, True):
        for new in _pending(scratch):
            try:
                provision = _amend(rows.find_own(connection, new.identity), new)
                _, is_new = rows.provision(connection, provision, defaults=defaults, insist=False)
                created[is_new] += 1
            except AliasTakenError as error:
                if not is_last_round:
                    continue
                skip(new.line, str(error))
            except ValueError:
                skip(new.line, "what is stored for this identity is damaged; PUT it again")
            scratch.execute("INSERT INTO settled VALUES (?)", (new.line,))
    return created
