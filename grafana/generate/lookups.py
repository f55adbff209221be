"""Which source is slow, and what are callers being shown? The first three lines must tell."""

from grafana.generate.panels import (
    Measure,
    bars,
    dashboard,
    graph,
    heat_map,
    stat,
    table,
    timeline,
)
from grafana.generate.queries import (
    DEADLINE,
    active,
    mix,
    percentiles,
    quantile,
    rate,
    series,
    share,
    total,
)

OUTCOMES = ("named", "unavailable", "anonymous", "verification_failed")
NO_REMOTE_SOURCE = "No remote source was asked"

LOOKUP_TIME = percentiles("lookup_duration_seconds")
SOURCE_P95 = quantile(0.95, "source_duration_seconds", by="source")
MISSED = share("lookup_deadline_misses_total", "lookup_duration_seconds_count")
FAILING = share('source_queries_total{status=~"error|timeout"}', "source_queries_total", "source")
CACHED = share('cache_requests_total{result!="miss"}', "cache_requests_total", "source")
REFUSED = 'source_refusals_total{reason!="not_served"}'
# Instances that share a database all export the same count, so it must not be summed.
SPENT = f"max by (source) ({series('source_budget_spent')})"
BUDGET = f"max by (source) ({series('source_budget_limit')})"
OPEN = series('source_breaker_state{state="open"}')
HALF_OPEN = series('source_breaker_state{state="half_open"}')

DASHBOARD = dashboard(
    "ecnam-lookups",
    "ecnam: Lookups",
    "How long callers wait for a name, which source is to blame, and what the phones show.",
    [
        stat(
            "Lookups",
            "Searches of the sources, for calls and the API. A restricted caller needs none.",
            Measure(rate("lookup_duration_seconds_count"), "ops"),
        ),
        *(
            stat(
                f"Lookup {name}",
                f"{name[1:]}% of lookups take no longer than this, over all their sources.",
                Measure(query, "s"),
            )
            for name, query in LOOKUP_TIME.items()
        ),
        stat(
            "Past the deadline",
            "Lookups that went on without an answer that they were waiting for.",
            Measure(MISSED, "percentunit", warn=0.01, alarm=0.05),
        ),
        stat(
            "Shown as spam",
            "Calls that carry a warning, whatever name the sources have. Diverted ones count too.",
            Measure(
                share('risk_actions_total{action=~"label|divert"}', "risk_actions_total"),
                "percentunit",
            ),
        ),
    ],
    [
        table(
            "Sources, slowest first",
            "Each source now. Above 100% of the deadline, at least one in twenty of its answers "
            "comes too late. A source with no time and many refusals is cut off: see Limits.",
            "source",
            {
                "p95": Measure(SOURCE_P95, "s"),
                "Of deadline": Measure(
                    f"({SOURCE_P95}) / scalar({DEADLINE})", "percentunit", warn=0.7, alarm=1
                ),
                "Queries": Measure(rate("source_queries_total", "source"), "ops"),
                "Failing": Measure(FAILING, "percentunit", warn=0.01, alarm=0.1),
                "Refused": Measure(rate(REFUSED, "source"), "ops", alarm=0.001),
            },
        ),
        bars(
            "What the phones show",
            "named: a name. unavailable: Unavailable, or its stand-in. anonymous: Anonymous. "
            "verification_failed: Suspected Spam. A spam label can replace the first two.",
            {"{{outcome}}": mix("decisions_total", "outcome")},
            "percentunit",
            coloured=OUTCOMES,
        ),
    ],
    [
        graph(
            "Query time by source, p95",
            "A query counts when it ends. It runs on past the deadline, to its own timeout.",
            {"{{source}}": SOURCE_P95, "deadline": DEADLINE},
            "s",
        ),
        graph(
            "Outcomes",
            "Decisions for calls, the API and dry runs. When a source is in trouble, "
            "unavailable grows at the cost of named.",
            {"{{outcome}}": rate("decisions_total", "outcome")},
            "ops",
            stacked=True,
            coloured=OUTCOMES,
        ),
    ],
    "Lookup time",
    [
        graph(
            "Lookup time",
            "One lookup over all its sources. Percentiles are estimated within a bucket, so they "
            "can read above the deadline, although no lookup waits beyond it.",
            {**LOOKUP_TIME, "deadline": DEADLINE},
            "s",
        ),
        heat_map(
            "Lookups by time taken",
            "The directory and the caches make the lowest band, and each remote source another. "
            "A band just above the deadline is the lookups that gave up.",
            rate("lookup_duration_seconds_bucket", "le"),
        ),
        graph(
            "Deadline misses",
            "The share of lookups that went on without an answer that they were waiting for, "
            "and of those that asked no outside source because the server was behind.",
            {
                "past the deadline": MISSED,
                "shed": share("lookups_shed_total", "lookup_duration_seconds_count"),
            },
            "percentunit",
        ),
    ],
    "Sources",
    [
        graph(
            "Typical and worst query time",
            "If p50 rises the source is slow for everyone. If only p99 does, a few queries stall.",
            {
                "{{source}} p50": quantile(0.5, "source_duration_seconds", by="source"),
                "{{source}} p99": quantile(0.99, "source_duration_seconds", by="source"),
                "deadline": DEADLINE,
            },
            "s",
        ),
        graph(
            "Answers",
            "Queries that were answered, by what the source had. Cached answers are not queries.",
            {
                "{{source}} {{status}}": active(
                    'source_queries_total{status!~"error|timeout"}', "source, status"
                )
            },
            "ops",
            stacked=True,
        ),
        graph(
            "Errors and timeouts",
            "The log gives the cause once a minute, and `ecnam check --sources NUMBER` at once.",
            {
                "{{source}} {{status}}": active(
                    'source_queries_total{status=~"error|timeout"}', "source, status"
                )
            },
            "ops",
            stacked=True,
        ),
    ],
    "Limits",
    [
        timeline(
            "Circuit breakers",
            "The worst state on any instance. While it is open, the source is not asked.",
            {"{{source}}": f"max by (source) (2 * {OPEN} or {HALF_OPEN})"},
            {"closed": "green", "half open": "yellow", "open": "red"},
        ),
        graph(
            "Queries not sent",
            "Refused by one of our own limits, or at the source's wish. not_served is routine: "
            "the number has none of the source's prefixes.",
            {"{{source}} {{reason}}": active("source_refusals_total", "source, reason")},
            "ops",
            stacked=True,
        ),
        graph(
            "Daily budget used",
            "At 100% the source is not asked again until midnight UTC. One with no daily_budget "
            "stays at 0.",
            {"{{source}}": f"{SPENT} / {BUDGET}"},
            "percentunit",
            empty=NO_REMOTE_SOURCE,
        ),
        graph(
            "Queries today",
            "Queries sent since midnight UTC, failed ones too: what a vendor may bill.",
            {"{{source}}": SPENT},
            "short",
            empty=NO_REMOTE_SOURCE,
        ),
    ],
    "Caches",
    [
        graph(
            "Answered from the cache",
            "Fresh and stale answers, as a share of reads. A restart empties a process's cache.",
            {"{{source}}": CACHED},
            "percentunit",
            empty=NO_REMOTE_SOURCE,
        ),
        graph(
            "Cache reads",
            "A stale name is shown while a query refreshes it. Many mean that refreshes fail.",
            {"{{result}}": rate("cache_requests_total", "result")},
            "ops",
            stacked=True,
            coloured=("hit", "stale", "miss"),
            empty=NO_REMOTE_SOURCE,
        ),
        graph(
            "Cache entries",
            "Over all chosen instances. A flat top means that the source's cache_entries is "
            "reached, and answers are dropped before their time.",
            {"{{source}}": total("cache_entries", "source")},
            "short",
            empty=NO_REMOTE_SOURCE,
        ),
    ],
)
