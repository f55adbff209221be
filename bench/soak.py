"""A steady mix of calls and lookups through the real process, to show that its memory stays flat.

It needs Debian's sip-tester. The exit status is 1 if a call or a lookup failed, if memory grew over
the second half, or if a transaction or a dialog outlived the calls.
"""

import argparse
import json
import math
import os
import signal
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import linear_regression
from typing import NamedTuple

from bench.speed import machine, names
from bench.speed.dialog_memory import wait_for_none
from bench.speed.machine import BenchError
from bench.speed.scenarios import NAMED, NO_NAME, PRIVATE, Call
from bench.speed.servers import Rig, Server
from bench.speed.sipp import Load, calling

TABLE_SIZE = 1000
LOOKUPS_PER_S, REPORT_EVERY_S, SOURCE_S = 20, 30, 0.02
NOISE_BYTES = 2_000_000  # Two of the allocator's arenas.
ALWAYS_TRACED, TRACEABLE = "+17205550101", "+17205550102"
NAMELESS = ("lookup_deadline_misses", "lookups_shed")
GAUGES = ("ecnam_sip_transactions", "ecnam_sip_dialogs")


class Kind(NamedTuple):
    name: str
    call: Call
    rate: int
    area: int


MIX = (
    Kind("named by the directory", NAMED, 60, names.LISTED),
    Kind("named by a source", NAMED, 40, names.OUTSIDE),
    Kind("unknown", Call(shown=NO_NAME), 30, names.UNKNOWN),
    Kind("private", PRIVATE, 30, 313),
    Kind("cancelled", Call(ending="cancel"), 20, 314),
    Kind("permanent MCID", Call(called=ALWAYS_TRACED), 10, 315),
    Kind("temporary MCID", Call(called=TRACEABLE), 10, 316),
)


def growth(samples: Sequence[tuple[float, int]]) -> float:
    """Return the bytes gained over the second half, by a straight line through its samples."""
    end = samples[-1][0]
    times, sizes = zip(*(sample for sample in samples if sample[0] >= end / 2), strict=True)
    return linear_regression(times, sizes).slope * end / 2


def _settings(source: str) -> str:
    return (
        f"[analytics]\nmax_callers = {TABLE_SIZE}\n[mcid]\nbye_hold_s = 1\n"
        '[[sources]]\nname = "local"\ntype = "directory"\n'
        f"{source}tier = 2\ncache_entries = {TABLE_SIZE}\n"
    )


def _is_named(server: Server, caller: str) -> bool:
    try:
        name = json.loads(server.request(f"/v1/lookup/{caller}"))["name"]
    except OSError:
        return False
    return str(name).startswith(names.name_of(caller))


def _watch(server: Server, loads: list[Load], seconds: int) -> tuple[float, int]:
    """Make the lookups and take the samples. Return the growth, and how many lookups failed."""
    print("Seconds  Resident MB  Transactions  Dialogs  Failed calls  Failed lookups")
    began, samples, failed, lookups, report_at = time.monotonic(), [], 0, 0, REPORT_EVERY_S
    while (now := time.monotonic() - began) < seconds:
        failed += not _is_named(server, names.number(lookups, names.BY_HTTP))
        lookups += 1
        samples.append((now, server.process.resident_bytes()))
        if now >= report_at:
            report_at += REPORT_EVERY_S
            _report(server, loads, now, failed)
        time.sleep(max(0, began + lookups / LOOKUPS_PER_S - time.monotonic()))
    _report(server, loads, now, failed)
    print(f"HTTP lookups: {failed} of {lookups} failed")
    return growth(samples), failed


def _report(server: Server, loads: list[Load], now: float, failed_lookups: int) -> None:
    transactions, dialogs = map(server.metric, GAUGES)
    print(
        f"{now:7.0f}  {server.process.resident_bytes() / 1e6:11.1f}  {transactions:12.0f}  "
        f"{dialogs:7.0f}  {sum(load.failed_so_far for load in loads):12}  {failed_lookups:14}",
        flush=True,
    )


def soak(rig: Rig, seconds: int) -> bool:
    with ExitStack() as stack:
        source = stack.enter_context(rig.source(SOURCE_S))
        server = stack.enter_context(rig.ecnam(_settings(source)))
        for subscriber, mode in ((ALWAYS_TRACED, "permanent"), (TRACEABLE, "temporary")):
            server.request(f"/v1/subscribers/{subscriber}", {"mcid": {"mode": mode}})
        loads, stolen = [], machine.stolen_s()
        for _, call, rate, area in MIX:
            callers = names.scattered(rate * seconds, area)
            load = calling(rig, server.sip_port, call, rate=rate, seconds=seconds, callers=callers)
            loads.append(stack.enter_context(load))
        grown, failed = _watch(server, loads, seconds)
        for kind, each in zip(MIX, loads, strict=True):
            outcome = each.finish(callee_wait_s=5)
            print(f"Calls, {kind.name}: {outcome}")
            failed += outcome.failed
        late, shed = (server.metric(f"ecnam_{name}_total") for name in NAMELESS)
        print(f"Lookups past the deadline: {late:.0f}; shed: {shed:.0f}")
        print(f"Taken by a hypervisor: {machine.stolen_s() - stolen:.1f} s")
        print(f"MCID records written: {server.metric('ecnam_mcid_writes_total'):.0f}")
        transactions, dialogs = (wait_for_none(server, gauge) for gauge in GAUGES)
    print(f"Left afterwards: {transactions} transactions, {dialogs} dialogs")
    print(f"Growth over the second half: {grown / 1e6:+.2f} MB of {NOISE_BYTES / 1e6:g} allowed")
    return not (failed or transactions or dialogs or grown > NOISE_BYTES)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.soak", description=__doc__)
    add = parser.add_argument
    add("minutes", nargs="?", type=float, default=10, metavar="MINUTES", help="default: 10")
    add("--python", default=sys.executable, metavar="PATH", help="the server's interpreter")
    arguments = parser.parse_args()
    if not 0.1 <= arguments.minutes <= 1440:
        parser.error("MINUTES must be from 0.1 to 1440")
    seconds = math.ceil(arguments.minutes * 60)
    python = os.path.abspath(arguments.python) if "/" in arguments.python else arguments.python
    machine.program("sipp")
    print(machine.describe(python))
    print(
        f"{sum(kind.rate for kind in MIX)} calls and {LOOKUPS_PER_S} lookups a second, each from a "
        f"new number. So that they fill early,\nanalytics.max_callers and the source's "
        f"cache_entries are {TABLE_SIZE}. Transactions pile up for the first 32 s,\nand tables of "
        "a fixed size for longer, so a run of a few minutes shows growth that is no leak."
    )
    with tempfile.TemporaryDirectory(prefix="ecnam-soak-") as work:
        passed = soak(Rig(Path(work), python, directory_size=MIX[0].rate * seconds), seconds)
    print("Passed" if passed else "FAILED")
    return 0 if passed else 1


if __name__ == "__main__":
    for ending in (signal.SIGTERM, signal.SIGHUP):  # So that the children end too.
        if signal.getsignal(ending) == signal.SIG_DFL:
            signal.signal(ending, signal.default_int_handler)
    try:
        sys.exit(main())
    except (BenchError, OSError) as error:
        sys.exit(f"bench.soak: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
