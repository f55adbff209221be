"""Resident memory for each call that the B2BUA holds."""

import time
from dataclasses import replace

from bench.speed.machine import BenchError
from bench.speed.plan import Plan
from bench.speed.report import Row, at_most
from bench.speed.scenarios import PRIVATE
from bench.speed.servers import Rig, Server
from bench.speed.sipp import place

# Python seldom gives freed memory back. With a short T1 few transactions are open at once, and
# later dialogs take their place. Analytics has a table of its own, which is no part of a dialog.
T1_MS = 250  # With less, a brief pause of the machine brings repeats that SIPp takes for faults.
SETTINGS = f"t1_ms = {T1_MS}\n[analytics]\nmax_callers = 100\n"
EXPIRY_WAIT_S = 60


def per_held_dialog(rig: Rig, plan: Plan) -> list[Row]:
    rate, held = plan.dialog_rate, replace(PRIVATE, ending="never")
    with rig.ecnam(SETTINGS) as server:
        place(rig, server.sip_port, PRIVATE, rate=100, seconds=0.5)  # For what is loaded on use.
        before = server.process.resident_bytes()
        outcome = place(rig, server.sip_port, held, rate=rate, seconds=plan.dialogs / rate)
        if left := wait_for_none(server, "ecnam_sip_transactions"):
            raise BenchError(f"{left} transactions did not expire")
        dialogs = round(server.metric("ecnam_sip_dialogs"))
        after = server.process.resident_bytes()
    if not dialogs:
        raise BenchError("the server holds no dialog")
    each_kb = (after - before) / dialogs / 1000
    failed = max(outcome.failed, plan.dialogs - dialogs)
    return [
        Row(
            measure="Memory per held dialog",
            ours=f"{after / 1e6:.0f} MB with {dialogs:,}",
            baseline=f"{before / 1e6:.0f} MB with none",
            figure=f"{each_kb:.2f} kB, {failed} failed",
            bound="≤ 8 kB (3 kB)",
            verdict=at_most(each_kb, 8, 3, failed=failed),
            note="resident growth, read once every transaction has expired. Freed memory that the "
            f"process keeps is counted. To keep it small, T1 is {T1_MS} ms, so that it is that of "
            f"the last {64 * T1_MS * rate // 1000:,} calls' transactions. analytics.max_callers "
            "is 100.",
        )
    ]


def wait_for_none(server: Server, gauge: str) -> int:
    """Return 0 once the gauge says so, or else what it says after a minute."""
    deadline = time.monotonic() + EXPIRY_WAIT_S
    while (left := server.metric(gauge)) and time.monotonic() < deadline:
        time.sleep(0.5)
    return round(left)
