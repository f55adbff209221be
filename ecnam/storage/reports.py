"""What people have said of a number: imported complaints, and feedback."""

import sqlite3
from typing import Literal, NamedTuple

from connectors.base import SpamKind
from ecnam.storage.database import Database

FEEDBACK = "feedback"
# A number may have thousands. So many fresh ones give the full weight several times over.
MOST_READ = 50


class Report(NamedTuple):
    time: int
    origin: str
    id: str
    kind: SpamKind | Literal["not-spam"]


class ReportStore:
    """Reads never suspend. Any method may raise StorageError."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def latest(self, number: str) -> list[Report]:
        query = "SELECT time, origin, id, kind FROM reports WHERE number = ? ORDER BY time DESC"
        return [Report(*row) for row in self._database.read(f"{query} LIMIT {MOST_READ}", number)]

    async def put_feedback(self, number: str, giver: str, time: float, *, is_spam: bool) -> None:
        """Each giver has one say on a number: the last."""

        def change(connection: sqlite3.Connection) -> None:
            connection.execute(
                "DELETE FROM reports WHERE number = ? AND origin = ? AND id = ?",
                (number, FEEDBACK, giver),
            )
            connection.execute(
                "INSERT INTO reports VALUES (?, ?, ?, ?, ?)",
                (number, int(time), FEEDBACK, giver, "spam" if is_spam else "not-spam"),
            )

        await self._database.write(change)
