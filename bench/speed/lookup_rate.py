"""Cached lookups a second under wrk, against a bare aiohttp handler."""

import json
import re
import subprocess
from statistics import median

from bench.speed import names
from bench.speed.machine import BenchError, program
from bench.speed.plan import Plan
from bench.speed.report import Row, at_least, progress
from bench.speed.servers import Rig, Server

CONNECTIONS = 32
CALLER = names.number(0, names.OUTSIDE)
PATH = f"/v1/lookup/{CALLER}"


def against_bare_handler(rig: Rig, plan: Plan) -> list[Row]:
    with rig.source(0) as source, rig.ecnam(source) as ours, rig.bare_http() as bare:
        ours.request(PATH)
        answer = json.loads(ours.request(PATH))
        if answer["outcome"] != "named" or not answer["sources"][0]["cached"]:
            raise BenchError(f"the lookup is not answered from the cache: {answer}")
        rounds = [(_wrk(ours, plan.round_s), _wrk(bare, plan.round_s)) for _ in range(plan.rounds)]
    ratio = median(mine / other for (mine, _), (other, _) in rounds)
    failed = sum(errors for pair in rounds for _, errors in pair)
    return [
        Row(
            measure="Cached /v1/lookup",
            ours=f"{median(mine for (mine, _), _ in rounds):.0f}/s",
            baseline=f"{median(other for _, (other, _) in rounds):.0f}/s, bare aiohttp",
            figure=f"{ratio:.2f}×, {failed} failed",
            bound="≥ 0.5× (0.75×)",
            verdict=at_least(ratio, 0.5, 0.75, failed=failed),
            note=f"the median of {plan.rounds} × {plan.round_s} s on {CONNECTIONS} connections, "
            "for one number in the cache of an HTTP source. The bare one gives two JSON fields.",
        )
    ]


def read_wrk(output: str) -> tuple[float, int]:
    """Return the requests a second, and how many failed."""
    rate = re.search(r"Requests/sec:\s*([\d.]+)", output)
    if rate is None or not float(rate[1]):
        raise BenchError(f"wrk measured nothing:\n{output}")
    faults = " ".join(re.findall(r"(?:Socket errors|Non-2xx or 3xx responses):(.*)", output))
    return float(rate[1]), sum(map(int, re.findall(r"\d+", faults)))


def _wrk(server: Server, seconds: int) -> tuple[float, int]:
    url = f"http://127.0.0.1:{server.http_port}{PATH}"
    words = [program("wrk"), "-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", url]
    done = subprocess.run(words, capture_output=True, text=True)
    rate, failed = read_wrk(done.stdout + done.stderr)
    progress(f"{server.process.log.stem}: {rate:.0f} requests/s, {failed} failed")
    return rate, failed
