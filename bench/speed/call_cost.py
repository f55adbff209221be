"""CPU per complete call: against Kamailio, and as a B2BUA against as a proxy."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from statistics import median
from typing import NamedTuple

from bench.speed.plan import Plan
from bench.speed.report import Row, at_most, progress
from bench.speed.scenarios import NAMED, PRIVATE, Call
from bench.speed.servers import Rig, Server
from bench.speed.sipp import place


class Side(NamedTuple):
    name: str
    start: Callable[[], AbstractContextManager[Server]]
    call: Call


class Cost(NamedTuple):
    cpu_us: float
    failed: int


def against_kamailio(rig: Rig, plan: Plan) -> list[Row]:
    sides = Side("ecnam", rig.ecnam, NAMED), Side("Kamailio", rig.kamailio, NAMED)
    return [_compare(rig, plan, "CPU per call", *sides, plan.cpu_rate, bound=1.5, aim=1.0)]


def b2bua(rig: Rig, plan: Plan) -> list[Row]:
    sides = Side("B2BUA", rig.ecnam, PRIVATE), Side("proxied", rig.ecnam, NAMED)
    return [_compare(rig, plan, "CPU per B2BUA call", *sides, plan.b2bua_rate, bound=2, aim=1.5)]


def _cost(rig: Rig, side: Side, rate: int, seconds: int) -> Cost:
    with side.start() as server:
        before = server.process.cpu_s()
        outcome = place(rig, server.sip_port, side.call, rate=rate, seconds=seconds)
        cost = Cost((server.process.cpu_s() - before) / outcome.calls * 1e6, outcome.failed)
    progress(f"{side.name}: {cost.cpu_us:.0f} µs a call, {outcome}")
    return cost


def _compare(
    rig: Rig, plan: Plan, title: str, ours: Side, base: Side, rate: int, *, bound: float, aim: float
) -> Row:
    rounds = [
        (_cost(rig, ours, rate, plan.round_s), _cost(rig, base, rate, plan.round_s))
        for _ in range(plan.rounds)
    ]
    ratios = [mine.cpu_us / other.cpu_us for mine, other in rounds]
    failed = sum(mine.failed for mine, _ in rounds)
    base_failed = sum(other.failed for _, other in rounds)
    verdict = at_most(median(ratios), bound, aim, failed=failed)
    return Row(
        measure=title,
        ours=f"{median(mine.cpu_us for mine, _ in rounds):.0f} µs",
        baseline=f"{median(other.cpu_us for _, other in rounds):.0f} µs, {base.name}",
        figure=f"{median(ratios):.2f}×, {failed} failed",
        bound=f"≤ {bound:g}× ({aim:g}×)",
        verdict="unsure" if base_failed and not failed else verdict,
        note=f"the median of {plan.rounds} × {plan.round_s} s at {rate} calls/s, whose ratios ran "
        f"from {min(ratios):.2f} to {max(ratios):.2f}. Each round is a new process, and ends "
        f"before its transactions expire. The baseline failed {base_failed} calls.",
    )
