"""The register: append-only, and hash-chained so that a change or a gap shows.

Every method blocks. Use one instance from one thread at a time.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from ecnam.mcid.record import Entry, Record, local_time
from ecnam.storage.database import LOCK_WAIT_S, Database, StorageError
from ecnam.storage.schema import MCID_MIGRATIONS
from sip_glue.syntax import read_int

FILE_NAME = "mcid.db"
PAGE = 1000
_PURGER = "retention"  # In the access log.


@dataclass(frozen=True, slots=True)
class Search:
    subscribers: tuple[str, ...] = ()  # Any of these keys. None at all: everyone.
    since: datetime | None = None
    until: datetime | None = None

    def __str__(self) -> str:
        terms = [f"subscriber {key}" for key in self.subscribers[:1]]
        terms += [f"since {self.since.isoformat()}"] if self.since else []
        terms += [f"until {self.until.isoformat()}"] if self.until else []
        return ", ".join(terms) or "all records"


class Verdict(NamedTuple):
    fault: str | None  # Names the first record that is altered or missing.
    purged: int  # Records up to this one were removed at the end of their retention period.
    last: int
    last_hash: str


def link_hash(previous_hash: str, body: str) -> str:
    return hashlib.sha256((previous_hash + body).encode(errors="surrogateescape")).hexdigest()


def _indexed(fields: dict[str, Any]) -> tuple[int, str, str, float]:
    received = datetime.fromisoformat(fields["received_at"]).timestamp()
    return fields["seq"], fields["id"], fields["subscriber"], received


class Register:
    def __init__(self, data_dir: Path, *, lock_wait_s: float = LOCK_WAIT_S) -> None:
        self._database = Database(data_dir, FILE_NAME, MCID_MIGRATIONS, lock_wait_s=lock_wait_s)
        self._inode = self._current_inode()

    def close(self) -> None:
        self._database.close()

    def _current_inode(self) -> int | None:
        try:
            return self._database.path.stat().st_ino
        except OSError:
            return None

    def append(self, records: Sequence[Record]) -> int:
        """Add those that are not in yet, in one commit. Return how many that was."""
        added, now = 0, local_time()
        with self._database.transaction() as db:
            seq, last_hash = self._ends(db.execute("SELECT * FROM chain").fetchall())[2:]
            # Never reuse a number, even if someone has wound the chain's end back.
            seq = max(seq, db.execute("SELECT coalesce(max(seq), 0) FROM records").fetchone()[0])
            for record in records:
                if db.execute("SELECT 1 FROM records WHERE id = ?", (record.id,)).fetchone():
                    continue
                seq, added = seq + 1, added + 1
                fields = record.model_dump() | {"seq": seq, "registered_at": now}
                body = json.dumps(fields, sort_keys=True, separators=(",", ":"))
                row = (*_indexed(fields), body, last_hash, last_hash := link_hash(last_hash, body))
                db.execute("INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?)", row)
            db.execute("UPDATE chain SET last_seq = ?, last_hash = ?", (seq, last_hash))
        # SQLite goes on writing to a file that was deleted or replaced under it.
        if self._current_inode() != self._inode:
            raise StorageError(f"{self._database.path} was moved or deleted")
        return added

    def _ends(self, rows: list[Any]) -> tuple[int, str, int, str]:
        if len(rows) != 1:
            raise StorageError(f"{self._database.path} is damaged: the chain's ends are missing")
        purged, purged_hash, last, last_hash = rows[0]
        return purged, purged_hash, last, last_hash

    def read(self, search: Search, *, who: str, after: int = 0) -> Iterator[Entry]:
        """Return the matches, oldest first. If the read cannot be logged, it is refused."""
        self._log(who, f"read {search}" + (f", after record {after}" if after else ""))
        return self._matches(search, after)

    def _matches(self, search: Search, after: int) -> Iterator[Entry]:
        terms, values = ["seq > ?"], list[object]()
        if search.subscribers:
            terms.append(f"subscriber IN ({','.join('?' * len(search.subscribers))})")
            values += search.subscribers
        for term, moment in (("received >= ?", search.since), ("received < ?", search.until)):
            if moment:
                terms.append(term)
                values.append(moment.timestamp())
        query = (
            "SELECT seq, CAST(body AS BLOB), previous_hash, hash FROM records"
            f" WHERE {' AND '.join(terms)} ORDER BY seq LIMIT {PAGE}"
        )
        while rows := self._database.read(query, after, *values):
            for after, body, previous_hash, own_hash in rows:
                try:
                    links = {"previous_hash": previous_hash, "hash": own_hash}
                    yield Entry.model_validate(json.loads(body) | links)
                except (ValueError, TypeError):
                    raise StorageError(
                        f"Record {after} is damaged. Run `ecnam mcid verify`, and read on after it."
                    ) from None

    def accesses(self) -> Iterator[tuple[str, str, str]]:
        """Yield the time, the reader and the search of every read, and every purge."""
        after = 0
        query = f"SELECT rowid, * FROM access_log WHERE rowid > ? ORDER BY rowid LIMIT {PAGE}"
        while rows := self._database.read(query, after):
            after = rows[-1][0]
            yield from (row[1:] for row in rows)

    def _log(self, who: str, what: str) -> None:
        with self._database.transaction() as db:
            db.execute("INSERT INTO access_log VALUES (?, ?, ?)", (local_time(), who, what))

    def purge(self, before: datetime) -> int:
        """Remove up to a page of the oldest records, and return how many. The chain holds."""
        with self._database.transaction() as db:
            db.execute("PRAGMA secure_delete = ON")
            start, previous = self._ends(db.execute("SELECT * FROM chain").fetchall())[:2]
            seq = start
            for row in map(_Row._make, db.execute(_ROWS, (start, PAGE)).fetchall()):
                # Removing a record that was tampered with would remove the evidence of that.
                if row.fault(seq + 1, previous) or row.received >= before.timestamp():
                    break
                seq, previous = row.seq, _text(row.hash)
            if seq > start:
                db.execute("UPDATE chain SET purged_seq = ?, purged_hash = ?", (seq, previous))
                db.execute("DELETE FROM records WHERE seq > ? AND seq <= ?", (start, seq))
                note = (local_time(), _PURGER, f"purged records {start + 1} to {seq}")
                db.execute("INSERT INTO access_log VALUES (?, ?, ?)", note)
        return seq - start

    def verify(self, noted_hash: str | None = None) -> Verdict:
        """Check the whole chain, and that a hash noted down earlier is still part of it."""
        self._database.read("BEGIN")  # One snapshot, while a server appends and purges.
        try:
            ends = self._ends(self._database.read("SELECT * FROM chain"))
            fault = self._fault_at_start(ends[0]) or self._first_fault(*ends, noted_hash)
            return Verdict(fault, ends[0], *ends[2:])
        finally:
            self._database.read("ROLLBACK")

    def _fault_at_start(self, purged: int) -> str | None:
        read = self._database.read
        if stray := read("SELECT seq FROM records WHERE seq <= ? LIMIT 1", purged):
            return f"record {stray[0][0]} lies before the start of the chain"
        notes = read(
            "SELECT what FROM access_log WHERE who = ? ORDER BY rowid DESC LIMIT 1", _PURGER
        )
        logged = read_int(str(notes[0][0]).rpartition(" ")[2]) if notes else 0
        return None if logged == purged else f"record {(logged or 0) + 1} is missing"

    def _first_fault(
        self, seq: int, previous: str, last: int, last_hash: str, noted_hash: str | None
    ) -> str | None:
        noted = noted_hash in (None, previous)
        while rows := self._database.read(_ROWS, seq, PAGE):
            for row in map(_Row._make, rows):
                seq += 1
                if fault := row.fault(seq, previous):
                    return fault
                if seq > last:
                    return f"record {seq} lies beyond the end of the chain"
                previous = _text(row.hash)
                noted = noted or previous == noted_hash
        if seq < last:
            return f"record {seq + 1} is missing"
        if previous != last_hash:
            return f"record {seq} was altered"
        return None if noted else "no record has the noted hash, so the chain was rewritten or cut"


# Text is read as bytes, since a row that was tampered with need not be valid UTF-8.
_ROWS = """SELECT seq, CAST(id AS BLOB), CAST(subscriber AS BLOB), received, CAST(body AS BLOB),
    CAST(previous_hash AS BLOB), CAST(hash AS BLOB), typeof(id) || typeof(subscriber) = 'texttext'
    FROM records WHERE seq > ? ORDER BY seq LIMIT ?"""


def _text(value: bytes) -> str:
    return value.decode(errors="surrogateescape")


class _Row(NamedTuple):
    seq: int
    id: bytes
    subscriber: bytes
    received: float
    body: bytes
    previous_hash: bytes
    hash: bytes
    searchable: bool  # As a blob, a key would match no search.

    def fault(self, seq: int, previous: str) -> str | None:
        """Check that this is record `seq`, unchanged, and linked to the hash before it."""
        if self.seq != seq:
            return f"record {seq} is missing"
        body, links = _text(self.body), (_text(self.previous_hash), _text(self.hash))
        columns = (seq, _text(self.id), _text(self.subscriber), self.received)
        with suppress(ValueError, TypeError, KeyError):
            linked = links == (previous, link_hash(previous, body))
            if linked and self.searchable and columns == _indexed(json.loads(body)):
                return None
        return f"record {seq} was altered"
