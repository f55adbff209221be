"""What each caller did lately, in a sliding window and in bounded memory.

A tally counts callees and not calls: only the first call to each has its fate counted. So one
callee, however often they are called or refuse, cannot make a number look bad.
"""

from array import array
from collections import OrderedDict
from dataclasses import dataclass
from heapq import nlargest
from operator import attrgetter
from typing import Literal
from zlib import crc32

SLICES = 4  # The window slides by one of these at a time.
REMEMBERED_CALLEES = 64
REMEMBERED_REFUSERS = 16
SETTLED_AFTER_CALLEES = 3
LEADERS = 100
# A dialler with several lines goes through a range slightly out of order, and skips some.
_NEAR_CALLS, _NEAR_DIGITS = 4, 5

Fate = Literal["followed", "answered", "unanswered", "dead", "one_ring", "short"]


@dataclass(slots=True)
class Tally:
    slice: int = 0
    calls: int = 0
    callees: int = 0
    sequential: int = 0
    followed: int = 0  # We see how these end. Those with no fate yet still ring.
    answered: int = 0
    unanswered: int = 0  # Includes the next two.
    dead: int = 0
    one_ring: int = 0
    short: int = 0
    unwanted: int = 0


_counts_of = attrgetter(*Tally.__slots__[1:])


class History:
    __slots__ = ("callees", "last_call", "refusers", "tallies")

    def __init__(self) -> None:
        self.tallies: list[Tally] = []
        self.callees = array("q")  # The latest last.
        self.refusers: tuple[int, ...] = ()
        self.last_call = 0

    def total(self, now_slice: int) -> Tally:
        live = [tally for tally in self.tallies if now_slice - tally.slice < SLICES]
        if len(live) == 1:
            return live[0]
        return Tally(now_slice, *map(sum, zip(*map(_counts_of, live), strict=True)))

    def tally_for(self, now_slice: int) -> Tally:
        if not self.tallies or self.tallies[-1].slice < now_slice:
            self.tallies = [tally for tally in self.tallies if now_slice - tally.slice < SLICES]
            if not self.tallies:
                self.callees, self.refusers = array("q"), ()
            self.tallies.append(Tally(now_slice))
        return self.tallies[-1]

    def meet(self, callee: int, tally: Tally) -> bool:
        """Count a call. Say whether the callee is a new one."""
        tally.calls += 1
        if callee in self.callees:
            return False
        tally.callees += 1
        recent = self.callees[-_NEAR_CALLS:]
        tally.sequential += callee > 0 and any(abs(callee - n) <= _NEAR_DIGITS for n in recent)
        self.callees.append(callee)
        if len(self.callees) > REMEMBERED_CALLEES:
            del self.callees[0]
        return True


class Sighting:
    """One counted call, for telling what became of it."""

    __slots__ = ("_callee", "_history", "_is_first", "_tally")

    def __init__(self, history: History, tally: Tally, callee: int, is_first: bool) -> None:
        self._history, self._tally, self._callee, self._is_first = history, tally, callee, is_first

    def note(self, fate: Fate) -> None:
        if self._is_first:
            setattr(self._tally, fate, getattr(self._tally, fate) + 1)

    def note_unwanted(self) -> None:
        history = self._history
        if self._callee not in history.refusers:
            history.refusers = (self._callee, *history.refusers[: REMEMBERED_REFUSERS - 1])
            self._tally.unwanted += 1


def _as_integer(callee: str) -> int:
    return int(callee) if callee.startswith("+") else -crc32(callee.encode(errors="replace"))


class Traffic:
    """Half of the room is for callers with several callees, so no flood of others evicts them.

    Private calls have a history apart, which is never listed and never judges an open call.
    """

    def __init__(self, *, window_s: float, max_callers: int) -> None:
        self._slice_s, self._room = window_s / SLICES, max_callers // 2
        self._passing: OrderedDict[str, History] = OrderedDict()
        self._settled: OrderedDict[str, History] = OrderedDict()
        self._leaders: dict[str, History] = {}

    def __len__(self) -> int:
        return len(self._passing) + len(self._settled)

    def tally(self, number: str, now: float, *, private: bool = False) -> Tally | None:
        key = _key(number, private)
        history = self._settled.get(key) or self._passing.get(key)
        return history.total(self._slice(now)) if history else None

    def count(
        self, number: str, callee: str, now: float, *, private: bool = False, call: str = ""
    ) -> Sighting | None:
        """Return None for a `call` just counted, as when it forks to the lines of a hunt group."""
        key, called = _key(number, private), _as_integer(callee)
        history = self._settled.pop(key, None) or self._passing.pop(key, None) or History()
        sighting = None
        if not call or hash(call) != history.last_call:
            history.last_call = hash(call)
            tally = history.tally_for(self._slice(now))
            sighting = Sighting(history, tally, called, history.meet(called, tally))
        settled = len(history.callees) >= SETTLED_AFTER_CALLEES
        table = self._settled if settled else self._passing
        table[key] = history
        if len(table) > self._room:
            table.popitem(last=False)
        if not private and (settled or len(self._leaders) < LEADERS):
            self._leaders[number] = history
            if len(self._leaders) > 2 * LEADERS:
                self._leaders = {n: self._leaders[n] for n, _ in self.top(LEADERS, now)}
        return sighting

    def top(self, count: int, now: float) -> list[tuple[str, Tally]]:
        """Return the callers with the most callees. At most LEADERS of them are sure."""
        now_slice = self._slice(now)
        totals = ((number, history.total(now_slice)) for number, history in self._leaders.items())
        active = (item for item in totals if item[1].calls)
        return nlargest(count, active, key=lambda item: (item[1].callees, item[1].calls))

    def _slice(self, now: float) -> int:
        return int(now // self._slice_s)


def _key(number: str, private: bool) -> str:
    return f"private {number}" if private else number
