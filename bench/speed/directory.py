"""A large directory against one a tenth of its size: import, lookup and memory."""

import http.client
import json
import os
import random
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from bench.speed import names
from bench.speed.plan import Plan
from bench.speed.report import Row, at_most, progress
from bench.speed.servers import Rig, Server

LINEAR = 1.2  # Of the time per name. Sorting ten times as many costs 1.17 times as much for each.
MOST_MB = 300


class Figures(NamedTuple):
    import_s: float
    import_mb: float
    lookup_us: float
    server_mb: float
    wrong: int


def large_against_small(rig: Rig, plan: Plan) -> list[Row]:
    few, many = plan.directory_sizes
    with rig.folder() as folder:
        start_up_s, _ = _import(rig, folder, 1)
    small, large = (_measure(rig, size, plan.lookups) for size in (few, many))
    growth = (large.import_s - start_up_s) / max(small.import_s - start_up_s, 1e-3) * few / many
    slower, peak_mb = large.lookup_us / small.lookup_us, max(large.import_mb, large.server_mb)
    wrong = small.wrong + large.wrong
    return [
        Row(
            measure=f"{many:,} names: import",
            ours=f"{large.import_s:.1f} s",
            baseline=f"{small.import_s:.1f} s, {few:,} names",
            figure=f"{growth:.2f}× per name",
            bound=f"linear: ≤ {LINEAR}×",
            verdict=at_most(growth, LINEAR),
            note=f"a CSV in no order. The ratio leaves out the {start_up_s:.1f} s of starting up.",
        ),
        Row(
            measure=f"{many:,} names: lookup",
            ours=f"{large.lookup_us:.1f} µs",
            baseline=f"{small.lookup_us:.1f} µs",
            figure=f"{slower:.2f}×, {wrong} wrong",
            bound="≤ 1.5×",
            verdict=at_most(slower, 1.5, failed=wrong),
            note=f"the server's own mean for {plan.lookups} random numbers, without the HTTP "
            "around it. The file is in the kernel's cache.",
        ),
        Row(
            measure=f"{many:,} names: memory",
            ours=f"import {large.import_mb:.0f}, server {large.server_mb:.0f} MB",
            baseline=f"import {small.import_mb:.0f}, server {small.server_mb:.0f} MB",
            figure=f"{peak_mb:.0f} MB at the peak",
            bound=f"≤ {MOST_MB} MB",
            verdict=at_most(peak_mb, MOST_MB),
        ),
    ]


def _import(rig: Rig, folder: Path, size: int) -> tuple[float, float]:
    """Return the seconds that it took, and its peak of resident MB."""
    with rig.importing(folder, size) as process:
        began = time.monotonic()
        _, status, usage = os.wait4(process.child.pid, 0)
        seconds = time.monotonic() - began
        process.child.returncode = os.waitstatus_to_exitcode(status)
        if process.child.returncode:
            raise process.failure("failed")
    return seconds, usage.ru_maxrss * 1024 / 1e6


def _measure(rig: Rig, size: int, lookups: int) -> Figures:
    with rig.folder() as folder:
        seconds, import_mb = _import(rig, folder, size)
        progress(f"{size:,} names imported in {seconds:.1f} s")
        with rig.ecnam(data=folder / "data") as server:
            wrong = _look_up(server, random.Random(0).sample(range(size), lookups))
            spent_s = server.metric("ecnam_lookup_duration_seconds_sum")
            mean_us = spent_s / server.metric("ecnam_lookup_duration_seconds_count") * 1e6
            server_mb = server.process.resident_bytes(peak=True) / 1e6
    return Figures(seconds, import_mb, mean_us, server_mb, wrong)


def _look_up(server: Server, indexes: list[int]) -> int:
    """Return how many did not get their name."""
    wrong = 0
    with closing(http.client.HTTPConnection("127.0.0.1", server.http_port, timeout=30)) as link:
        for caller in map(names.number, indexes):
            link.request("GET", f"/v1/lookup/{caller}")
            wrong += json.load(link.getresponse()).get("name") != names.name_of(caller)
    return wrong
