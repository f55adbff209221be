"""The latest calls, for the operator to look at. They are in memory alone."""

from collections import deque
from typing import NamedTuple

from ecnam.analytics.risk import Risk

KEPT_CALLS = 200


class JournalEntry(NamedTuple):
    time: float
    caller: str | None  # None: private, or there was no number.
    callee: str | None
    outcome: str
    display_name: str
    risk: Risk


class Journal:
    def __init__(self) -> None:
        self.recent: deque[JournalEntry] = deque(maxlen=KEPT_CALLS)  # The latest first.
        self.flagged: deque[JournalEntry] = deque(maxlen=KEPT_CALLS)

    def add(self, entry: JournalEntry, *, private: bool) -> None:
        if private:
            entry = entry._replace(caller=None, outcome="anonymous", display_name="Anonymous")
        self.recent.appendleft(entry)
        if entry.risk.flagged:
            self.flagged.appendleft(entry)
