"""The highest rate of calls that one core carries with no failed call."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

from bench.speed.machine import BenchError
from bench.speed.plan import Plan
from bench.speed.report import Row, at_least, progress
from bench.speed.scenarios import NAMED, TALK_MS
from bench.speed.servers import Rig, Server
from bench.speed.sipp import Outcome, calling, place

FIRST_RATE, LOWEST_RATE = 2000, 50
BACKLOG_S = 0.5  # T1. A server that is this far behind only seems to cope.
STEP_DOWN, MOST_CONFIRMATIONS = 0.92, 6
SIPP_HEADROOM = 1.2


@dataclass
class Search:
    """Short trials close in on the rate, and then it has to hold for a long one."""

    rig: Rig
    plan: Plan
    name: str
    start: Callable[[], AbstractContextManager[Server]]
    busy: float = 0.0  # The share of its core that the server used in its last good trial.

    def highest(self) -> int:
        rate = close_in(lambda rate: self._trial(rate, self.plan.search_s), self.plan.search_step)
        for attempt in range(1, MOST_CONFIRMATIONS + 1):
            if not self.plan.confirm_s or self._trial(rate, self.plan.confirm_s):
                return rate
            rate = round(rate * STEP_DOWN**attempt)
        raise BenchError(f"{self.name} held no rate for {self.plan.confirm_s} s")

    def _trial(self, rate: int, seconds: int) -> bool:
        with self.start() as server:
            before = server.process.cpu_s()
            with calling(self.rig, server.sip_port, NAMED, rate=rate, seconds=seconds) as load:
                outcome = None if load.falters() else load.finish()
            busy = (server.process.cpu_s() - before) / seconds
        good = outcome is not None and kept_up(outcome, seconds)
        self.busy = busy if good else self.busy
        progress(f"{self.name}: {rate} calls/s for {seconds} s {'held' if good else 'failed'}")
        return good


def kept_up(outcome: Outcome, seconds: float) -> bool:
    """No call failed, nothing had to be sent twice, and no backlog was left at the end."""
    on_time = outcome.caller.seconds <= seconds + TALK_MS / 1000 + BACKLOG_S
    return on_time and not (outcome.failed or outcome.caller.repeats or outcome.callee.repeats)


def close_in(holds: Callable[[int], bool], step: float) -> int:
    """Return a rate that held, with one that did not at most `step` times as high."""
    good, bad, rate = 0, math.inf, FIRST_RATE
    while bad > good * step:
        if rate < LOWEST_RATE:
            raise BenchError("calls fail at any rate. Is the machine busy?")
        if holds(rate):
            good = rate
        else:
            bad = rate
        rate = 2 * good if bad == math.inf else round(math.sqrt(good * bad) if good else bad / 2)
    return good


def against_kamailio(rig: Rig, plan: Plan) -> list[Row]:
    ours, base = Search(rig, plan, "ecnam", rig.ecnam), Search(rig, plan, "Kamailio", rig.kamailio)
    plan.known_rate = our_rate = ours.highest()
    base_rate = base.highest()
    beyond = round(max(our_rate, base_rate) * SIPP_HEADROOM)
    seconds = 2 * plan.search_s
    alone = place(rig, None, replace(NAMED, names_itself=True), rate=beyond, seconds=seconds)
    sipp_has_room = kept_up(alone, seconds)
    verdict = at_least(our_rate / base_rate, 0.65, 1.0)
    # If SIPp held only Kamailio back, the true ratio is lower still, and a miss is a miss.
    is_sure = sipp_has_room or verdict == "NO"
    return [
        Row(
            measure="Highest rate",
            ours=f"{our_rate} calls/s",
            baseline=f"{base_rate} calls/s, Kamailio",
            figure=f"{our_rate / base_rate:.2f}×",
            bound="≥ 0.65× (1×)",
            verdict=verdict if is_sure else "unsure",
            note=f"each held for {plan.confirm_s or plan.search_s} s with no failed call and no "
            f"retransmission. ecnam used {ours.busy:.0%} of its core and Kamailio {base.busy:.0%}. "
            f"With no server between, SIPp {'held' if sipp_has_room else 'FAILED at'} {beyond} "
            f"calls/s, so it {'is not' if sipp_has_room else 'may be'} the limit.",
        )
    ]
