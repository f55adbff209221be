"""The latest calls, for the operator to look at. They are in memory alone."""

from collections import deque
from contextlib import suppress
from heapq import nlargest
from itertools import islice
from operator import attrgetter
from typing import Literal, NamedTuple

from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from ecnam.analytics.risk import Risk
from ecnam.cluster.peers import Json, Peers

KEPT_CALLS = 200
ASK_WAIT_S = 1.0
_TOPIC = "journal"

Part = Literal["recent", "flagged"]


class JournalEntry(NamedTuple):
    time: float
    caller: str | None  # None: private, or there was no number.
    callee: str | None
    outcome: str
    display_name: str
    risk: Risk


class _Question(BaseModel):
    part: Part
    limit: int = Field(ge=1)


_ENTRIES = TypeAdapter(list[JournalEntry])


class Journal:
    """Each process keeps its own calls, and is asked for them only when somebody looks."""

    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        peers.on(_TOPIC, self._answer)
        self.recent: deque[JournalEntry] = deque(maxlen=KEPT_CALLS)  # The latest first.
        self.flagged: deque[JournalEntry] = deque(maxlen=KEPT_CALLS)

    def add(self, entry: JournalEntry, *, private: bool) -> None:
        if private:
            entry = entry._replace(caller=None, outcome="anonymous", display_name="Anonymous")
        self.recent.appendleft(entry)
        if entry.risk.flagged:
            self.flagged.appendleft(entry)

    async def latest(self, part: Part, limit: int) -> list[JournalEntry]:
        """Return the latest calls of all processes that answer in time, the latest first."""
        answers = await self._peers.ask(_TOPIC, {"part": part, "limit": limit}, ASK_WAIT_S)
        entries = self._own(part, limit)
        for answer in answers:
            with suppress(ValidationError):
                entries += _ENTRIES.validate_python(answer)
        return nlargest(limit, entries, key=attrgetter("time")) if answers else entries

    def _own(self, part: Part, limit: int) -> list[JournalEntry]:
        return list(islice(self.recent if part == "recent" else self.flagged, limit))

    async def _answer(self, message: Json) -> Json:
        question = _Question.model_validate(message)
        return _ENTRIES.dump_python(self._own(question.part, question.limit), mode="json")
