"""Measure ecnam beside its baselines, on loopback, with the server on one core and the load on one.

It needs Linux, two quiet cores, 3 GB in TMPDIR, and Debian's sip-tester, kamailio,
kamailio-sqlite-modules, wrk and util-linux. The exit status is 1 unless every bound is reached.
"""

import argparse
import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bench.speed import call_cost, call_rate, delay, dialog_memory, directory, lookup_rate, machine
from bench.speed.machine import BenchError
from bench.speed.plan import FULL, QUICK, Plan
from bench.speed.report import Row, table
from bench.speed.servers import Rig

NOISY = 0.01  # With that much of a core stolen, a 99th percentile measures the neighbours.


class Measure(NamedTuple):
    take: Callable[[Rig, Plan], list[Row]]
    needs: tuple[str, ...]


MEASURES = {
    "cpu": Measure(call_cost.against_kamailio, ("sipp", "kamailio")),
    "rate": Measure(call_rate.against_kamailio, ("sipp", "kamailio")),
    "delay": Measure(delay.at_half_rate, ("sipp", "kamailio")),
    "source": Measure(delay.with_slow_source, ("sipp",)),
    "b2bua": Measure(call_cost.b2bua, ("sipp",)),
    "http": Measure(lookup_rate.against_bare_handler, ("wrk",)),
    "directory": Measure(directory.large_against_small, ()),
    "dialogs": Measure(dialog_memory.per_held_dialog, ("sipp",)),
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.speed", description=__doc__)
    add = parser.add_argument
    add("measures", nargs="*", metavar="MEASURE", help=f"of {', '.join(MEASURES)}; default: all")
    add("--quick", action="store_true", help="short and small, for a rough idea")
    add("--python", default=sys.executable, metavar="PATH", help="the server's interpreter")
    add("--rate", type=int, metavar="N", help="ecnam's highest rate, to spare `delay` the search")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.measures if name not in MEASURES]:
        parser.error(f"no measure is called {unknown[0]}: choose from {', '.join(MEASURES)}")
    if arguments.rate is not None and arguments.rate < 1:
        parser.error("--rate must be positive")
    return arguments


def _take(name: str, rig: Rig, plan: Plan) -> list[Row]:
    print(f"{time.strftime('%X')} {name}", file=sys.stderr, flush=True)
    began, stolen = time.monotonic(), machine.stolen_s()
    try:
        rows = MEASURES[name].take(rig, plan)
    except (BenchError, OSError) as error:  # The other figures are still worth having.
        return [Row(measure=name, figure="not measured", verdict="NO", note=str(error))]
    share = (machine.stolen_s() - stolen) / (time.monotonic() - began)
    if share > NOISY:
        warning = f"The hypervisor took {share:.0%} of a core meanwhile, so measure it again."
        rows[-1] = replace(rows[-1], note=f"{rows[-1].note} {warning}")
    return rows


def main() -> int:
    arguments, began = _arguments(), time.monotonic()
    chosen = [name for name in MEASURES if name in (arguments.measures or MEASURES)]
    plan = replace(QUICK if arguments.quick else FULL, known_rate=arguments.rate)
    python = os.path.abspath(arguments.python) if "/" in arguments.python else arguments.python
    needs = sorted({need for name in chosen for need in MEASURES[name].needs})
    machine.program("taskset")
    print(machine.describe(python))
    print(", ".join(machine.version_of(need) for need in needs), flush=True)
    with tempfile.TemporaryDirectory(prefix="ecnam-bench-") as work:
        rig = Rig(Path(work), python, machine.split_cores())
        if "kamailio" in needs:
            with rig.kamailio():  # If a module is missing, say so before the long wait.
                pass
        rows = [row for name in chosen for row in _take(name, rig, plan)]
    print(f"\n{table(rows)}\n\nIt took {time.monotonic() - began:.0f} s.")
    if arguments.quick:
        print("These runs were too short and too small to quote.")
    return 0 if all(row.reached for row in rows) else 1


if __name__ == "__main__":
    for ending in (signal.SIGTERM, signal.SIGHUP):  # So that the children end too.
        if signal.getsignal(ending) == signal.SIG_DFL:
            signal.signal(ending, signal.default_int_handler)
    try:
        sys.exit(main())
    except BenchError as error:
        sys.exit(f"bench.speed: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
