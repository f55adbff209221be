"""What people have said of a number: imported complaints, and feedback."""

from typing import Final, Literal, NamedTuple

from connectors.base import SpamKind
from ecnam.storage.backend import Backend, Connection

FEEDBACK: Final = "feedback"
# A number may have thousands. So many fresh ones give the full weight several times over.
MOST_READ: Final = 50

_LATEST: Final = f"""SELECT time, origin, id, kind FROM reports WHERE number = ?
    ORDER BY time DESC LIMIT {MOST_READ}"""


class Report(NamedTuple):
    time: int
    origin: str
    id: str
    kind: SpamKind | Literal["not-spam"]


class ReportStore:
    """Any method may raise StorageError."""

    def __init__(self, database: Backend) -> None:
        self._database, self._facts = database, database.facts

    async def latest(self, number: str) -> list[Report]:
        if self._facts.finds_nothing("SELECT 1 FROM reports LIMIT 1"):
            return []
        return list(map(Report._make, await self._database.ask(_LATEST, (number,))))

    async def put_feedback(self, number: str, giver: str, time: float, *, is_spam: bool) -> None:
        """Each giver has one say on a number: the last."""

        def change(connection: Connection) -> None:
            connection.execute(
                "DELETE FROM reports WHERE number = ? AND origin = ? AND id = ?",
                (number, FEEDBACK, giver),
            )
            connection.execute(
                "INSERT INTO reports VALUES (?, ?, ?, ?, ?)",
                (number, int(time), FEEDBACK, giver, "spam" if is_spam else "not-spam"),
            )

        await self._database.write(change)
