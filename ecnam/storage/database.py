"""A SQLite file: opening, migrations, and who may wait for whom.

In WAL mode a reader never waits for a writer, and a read by key takes microseconds, so such
reads run on the event loop. Writes can wait for a lock or the disk, and run on a thread.
"""

import asyncio
import sqlite3
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from ecnam.errors import UserError
from ecnam.storage.schema import MIGRATIONS, Migrations

FILE_NAME = "ecnam.db"
LOCK_WAIT_S = 10.0
MAX_WAITING_WRITES = 1000

T = TypeVar("T")


class StorageError(UserError):
    """The database cannot be opened, read or written. Nothing was changed."""


class Database:
    def __init__(
        self,
        data_dir: Path,
        file_name: str = FILE_NAME,
        migrations: Migrations = MIGRATIONS,
        *,
        lock_wait_s: float = LOCK_WAIT_S,
    ) -> None:
        self.path, self._migrations = data_dir / file_name, migrations
        self._waiting_writes, self._lock_wait_s = 0, lock_wait_s
        try:
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not self.path.exists():
                self.path.touch(mode=0o600)  # SQLite gives its side files the same mode.
            self._writer = self._connect(timeout=lock_wait_s)
            self._writer.execute("PRAGMA journal_mode = WAL")
            self._writer.execute("PRAGMA synchronous = FULL")  # A commit outlives a power cut.
            self._migrate()
            self._reader = self._connect(timeout=0)
        except (OSError, sqlite3.Error) as error:
            raise StorageError(f"Cannot open {self.path}: {error}") from error
        self._write_thread = ThreadPoolExecutor(1, thread_name_prefix="ecnam-database")

    def _connect(self, *, timeout: float) -> sqlite3.Connection:
        return sqlite3.connect(self.path, timeout, isolation_level=None, check_same_thread=False)

    def _version(self) -> int:
        version: int = self._writer.execute("PRAGMA user_version").fetchone()[0]
        if version > len(self._migrations):
            raise StorageError(
                f"{self.path} has format version {version}, and this ecnam reads up to "
                f"{len(self._migrations)}. Upgrade ecnam, or restore a backup."
            )
        return version

    def _migrate(self) -> None:
        if self._version() == len(self._migrations):
            return
        with self.transaction() as connection:
            # Read again under the lock: another process may have got there first.
            for migration in self._migrations[self._version() :]:
                for statement in migration:
                    connection.execute(statement)
            connection.execute(f"PRAGMA user_version = {len(self._migrations)}")

    def read(self, query: str, *parameters: object) -> list[tuple[Any, ...]]:
        """Run a query that an index answers at once."""
        try:
            return self._reader.execute(query, parameters).fetchall()
        except sqlite3.Error as error:
            raise StorageError(f"Cannot read {self.path}: {error}") from error

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Write all or nothing. This blocks: on the event loop, use `write`."""
        try:
            self._writer.execute("BEGIN IMMEDIATE")
            with self._writer:
                yield self._writer
        except sqlite3.Error as error:
            raise StorageError(f"Cannot write {self.path}: {error}") from error

    async def write(self, change: Callable[[sqlite3.Connection], T]) -> T:
        """Run `change` in one transaction, off the event loop."""

        give_up_at = time.monotonic() + self._lock_wait_s

        def run() -> T:
            # The time spent behind other writes counts, or each would wait for the lock in turn.
            left_ms = max(0, round((give_up_at - time.monotonic()) * 1000))
            self._writer.execute(f"PRAGMA busy_timeout = {left_ms}")
            with self.transaction() as connection:
                return change(connection)

        if self._waiting_writes >= MAX_WAITING_WRITES:
            raise StorageError(f"Cannot write {self.path}: too many writes are waiting")
        self._waiting_writes += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._write_thread, run)
        finally:
            self._waiting_writes -= 1

    def close(self) -> None:
        self._write_thread.shutdown()
        self._reader.close()
        self._writer.close()
