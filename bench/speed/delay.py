"""The delay that the server adds to an INVITE, under load."""

import math
import random
from collections.abc import Iterable, Iterator
from itertools import count
from statistics import median

from bench.speed import names, probe
from bench.speed.call_rate import Search
from bench.speed.plan import Plan
from bench.speed.probe import Sample
from bench.speed.report import Row, at_most, percentile
from bench.speed.scenarios import NAMED
from bench.speed.servers import Rig, Server
from bench.speed.sipp import calling

WARM_UP_S = 1
SOURCE_S, SOURCE_RATE = 0.1, 500


def at_half_rate(rig: Rig, plan: Plan) -> list[Row]:
    rate = (plan.known_rate or Search(rig, plan, "ecnam", rig.ecnam).highest()) // 2
    listed = (names.number(random.randrange(rig.directory_size)) for _ in count())
    with rig.ecnam() as server:
        samples, failed = _under_load(rig, server, rate, plan.delay_s, listed)
    with rig.kamailio() as server:
        base, base_failed = _under_load(rig, server, rate, plan.delay_s, listed)
    return [
        Row(
            measure="p99 INVITE delay",
            ours=f"{_ms(samples, 99):.2f} ms",
            baseline=f"{_ms(base, 99):.2f} ms, Kamailio",
            figure=f"{_ms(samples, 99):.2f} ms, {failed} failed",
            bound="≤ 5 ms (2 ms)",
            verdict=at_most(_ms(samples, 99), 5, 2, failed=failed),
            note=f"both at {rate} calls/s, half of ecnam's highest rate. {_spread(samples)} "
            f"Kamailio failed {base_failed} calls.",
        )
    ]


def with_slow_source(rig: Rig, plan: Plan) -> list[Row]:
    # The default limits let it through: 50 of 500 queries are open, with no rate cap or budget.
    others = names.scattered(SOURCE_RATE * (plan.delay_s + 2 * WARM_UP_S), names.OUTSIDE)
    probed = (names.number(index, names.PROBED) for index in count())
    with rig.source(SOURCE_S) as source, rig.ecnam(source) as server:
        samples, failed = _under_load(rig, server, SOURCE_RATE, plan.delay_s, probed, others)
    source_ms = median([sample.source_s for sample in samples if sample.source_s] or [0]) * 1000
    whole_ms = percentile([sample.added_s + sample.source_s for sample in samples], 99) * 1000
    return [
        Row(
            measure="p99 with a slow source",
            ours=f"{whole_ms:.2f} ms",
            baseline=f"{source_ms:.2f} ms, the source",
            figure=f"+{_ms(samples, 99):.2f} ms, {failed} failed",
            bound="≤ +10 ms (+3 ms)",
            verdict=at_most(_ms(samples, 99), 10, 3, failed=failed),
            note=f"{SOURCE_RATE} calls/s, each from a new number. What the source took for a call "
            f"is taken off that call; the baseline is its median. {_spread(samples)}",
        )
    ]


def _under_load(
    rig: Rig,
    server: Server,
    rate: int,
    seconds: int,
    probed: Iterator[str],
    others: Iterable[str] | None = None,
) -> tuple[list[Sample], int]:
    """Return the samples and the count of failed calls. The probe's calls are part of the rate."""
    port, rest = server.sip_port, max(1, rate - probe.RATE)
    longer = seconds + 2 * WARM_UP_S
    with calling(rig, port, NAMED, rate=rest, seconds=longer, callers=others) as load:
        samples = probe.probe(port, probed, WARM_UP_S + seconds)
        failed = load.finish().failed + sum(math.isinf(sample.added_s) for sample in samples)
    return samples[WARM_UP_S * probe.RATE :], failed


def _ms(samples: list[Sample], percent: int) -> float:
    return percentile([sample.added_s for sample in samples], percent) * 1000


def _spread(samples: list[Sample]) -> str:
    return (
        f"{len(samples)} INVITEs were timed by the kernel, from sending to arrival at the callee: "
        f"the median is {_ms(samples, 50):.2f} ms and the worst {_ms(samples, 100):.2f} ms."
    )
