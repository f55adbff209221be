"""What each caller did lately, in a sliding window and in bounded memory.

A tally counts callees and not calls: only the first call to each has its fate counted. So one
callee, however often they are called or refuse, cannot make a number look bad.
"""

from array import array
from collections import OrderedDict
from dataclasses import dataclass, fields
from heapq import nlargest
from operator import attrgetter
from typing import Final, Literal
from zlib import crc32

from mypy_extensions import mypyc_attr

from ecnam.cluster.digest import digest

SLICES: Final = 4  # The window slides by one of these at a time.
REMEMBERED_CALLEES: Final = 64
REMEMBERED_REFUSERS: Final = 16
SETTLED_AFTER_CALLEES: Final = 3
LEADERS: Final = 100
MOST_BRANCHES: Final = 100  # Beyond them it is no hunt group, but a dialler that reuses its id.
# A dialler with several lines goes through a range slightly out of order, and skips some.
_NEAR_CALLS, _NEAR_DIGITS = 4, 5

Fate = Literal["followed", "answered", "unanswered", "dead", "one_ring", "short"]

# A number has a history for each mix of these, its lane. A call is judged by its own lane and by
# those that have only some of its marks. So a mark sheds no record, while a callee's forwarding
# does not harm direct calls, and open calls do not tell of private ones.
PRIVATE, FORWARDED = 1, 2
_JUDGES: Final = [[other for other in range(4) if not other & ~lane] for lane in range(4)]


@mypyc_attr(acyclic=True)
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


_counts_of = attrgetter(*[field.name for field in fields(Tally)[1:]])


def _sum_of(tallies: list[Tally]) -> Tally:
    if len(tallies) == 1:
        return tallies[0]
    return Tally(0, *map(sum, zip(*map(_counts_of, tallies), strict=True)))


@mypyc_attr(acyclic=True)
class History:
    __slots__ = ("branches", "callees", "last_call", "refusers", "tallies")

    def __init__(self) -> None:
        self.tallies: list[Tally] = []
        self.callees = array("q")  # The latest last.
        self.refusers: tuple[int, ...] = ()
        self.last_call = self.branches = 0

    def live(self, now_slice: int) -> list[Tally]:
        """A tally may lie ahead, if the clock was set back."""
        return [tally for tally in self.tallies if abs(now_slice - tally.slice) < SLICES]

    def is_branch(self, call: str) -> bool:
        """Say whether this is the last call again, as when it forks to a hunt group's lines."""
        self.branches = self.branches + 1 if call and hash(call) == self.last_call else 0
        self.last_call = hash(call)
        return 0 < self.branches < MOST_BRANCHES

    def tally_for(self, now_slice: int) -> Tally:
        if not (self.tallies and 0 <= self.tallies[-1].slice - now_slice < SLICES):
            if self.tallies:
                self.tallies = self.live(now_slice)[1 - SLICES :]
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
        if callee > 0 and (recent := self.callees[-_NEAR_CALLS:]):
            tally.sequential += any(abs(callee - other) <= _NEAR_DIGITS for other in recent)
        self.callees.append(callee)
        if len(self.callees) > REMEMBERED_CALLEES:
            del self.callees[0]
        return True


class Sighting:
    """One counted call, for telling what became of it."""

    __slots__ = ("_callee", "_history", "_tally", "is_first")

    def __init__(self, history: History, tally: Tally, callee: int, is_first: bool) -> None:
        self._history, self._tally, self._callee, self.is_first = history, tally, callee, is_first

    def note(self, fate: Fate) -> None:
        if self.is_first:
            setattr(self._tally, fate, getattr(self._tally, fate) + 1)

    def note_unwanted(self) -> None:
        history = self._history
        if self._callee not in history.refusers:
            history.refusers = (self._callee, *history.refusers[: REMEMBERED_REFUSERS - 1])
            self._tally.unwanted += 1


def as_integer(callee: str) -> int:
    return int(callee) if callee.startswith("+") else -crc32(callee.encode(errors="replace"))


def key_of(lane: int, number: str) -> str:
    """Keys go to other processes, so a private caller's does not spell out the number."""
    return f"{lane}{digest(number) if lane & PRIVATE else number}"


class Traffic:
    """Half of the room is for callers with several callees, so no flood of others evicts them."""

    def __init__(self, *, window_s: float, max_callers: int) -> None:
        self._slice_s, self._room = window_s / SLICES, max_callers // 2
        self._passing: OrderedDict[str, History] = OrderedDict()
        self._settled: OrderedDict[str, History] = OrderedDict()
        self._leaders: dict[str, History] = {}

    def __len__(self) -> int:
        return len(self._passing) + len(self._settled)

    def tallies(self, number: str, now: float, lane: int = 0) -> list[Tally]:
        """Return a tally for each lane that judges a call in this one."""
        found = []
        for judge in _JUDGES[lane]:
            key = key_of(judge, number)
            if history := self._settled.get(key) or self._passing.get(key):
                found.append(_sum_of(history.live(self._slice(now))))
        return found

    def count(
        self, number: str, callee: str, now: float, lane: int = 0, *, call: str = ""
    ) -> Sighting | None:
        """Return None for a further branch of the `call` just counted."""
        return self._count(key_of(lane, number), as_integer(callee), now, call)

    def _count(self, key: str, called: int, now: float, call: str) -> Sighting | None:
        history = self._settled.pop(key, None) or self._passing.pop(key, None) or History()
        sighting = None
        if not history.is_branch(call):
            tally = history.tally_for(self._slice(now))
            sighting = Sighting(history, tally, called, history.meet(called, tally))
        settled = len(history.callees) >= SETTLED_AFTER_CALLEES
        table = self._settled if settled else self._passing
        table[key] = history
        if len(table) > self._room:
            table.popitem(last=False)
        if key[0] == "0" and (settled or len(self._leaders) < LEADERS):
            self._leaders[key[1:]] = history
            if len(self._leaders) > 2 * LEADERS:
                self._leaders = {kept: self._leaders[kept] for kept, _ in self.top(LEADERS, now)}
        return sighting

    def _find(self, key: str, called: int, then: float) -> Sighting | None:
        """Return a sighting for a call that was counted then, if its tally is still there."""
        if history := self._settled.get(key) or self._passing.get(key):
            for tally in history.tallies:
                if 0 <= tally.slice - self._slice(then) <= 1:
                    return Sighting(history, tally, called, is_first=True)
        return None

    def top(self, count: int, now: float) -> list[tuple[str, Tally]]:
        """Return the callers with the most callees. At most LEADERS of them are sure."""
        now_slice = self._slice(now)
        live = ((number, history.live(now_slice)) for number, history in self._leaders.items())
        totals = ((number, _sum_of(tallies)) for number, tallies in live if tallies)
        return nlargest(count, totals, key=lambda item: (item[1].callees, item[1].calls))

    def _slice(self, now: float) -> int:
        return int(now // self._slice_s)
