"""From the settings to a working lookup."""

import time
from collections.abc import Callable

from connectors.base import Context
from ecnam.config.settings import Settings
from ecnam.config.sources import RemoteSourceSettings, SourceSettings
from ecnam.lookup.cache import AnswerCache
from ecnam.lookup.engine import Lookup
from ecnam.lookup.memory import BoundedMemoryCache
from ecnam.lookup.source import RemoteSource, Source
from ecnam.metrics import Metrics
from ecnam.storage.names import NameStore

# By default a query outlasts the deadline by this much, so that the next call gets a late answer.
LATE_ANSWER_MS = 2_000


def build_lookup(
    settings: Settings,
    names: NameStore,
    metrics: Metrics,
    *,
    clock: Callable[[], float] = time.time,
) -> Lookup:
    """`clock` ages the cache and paces the log. Deadlines and timeouts run on real time."""
    context = Context(settings.region, names)
    deadline_ms = settings.lookup.deadline_ms
    tiers: dict[int, list[Source]] = {}
    for table in settings.sources:
        source = _build_source(table, context, deadline_ms, metrics, clock)
        tiers.setdefault(table.tier, []).append(source)
    return Lookup(
        [tiers[tier] for tier in sorted(tiers)],
        deadline_s=deadline_ms / 1000,
        metadata_fields=settings.ecnam.metadata,
        metrics=metrics,
    )


def _build_source(
    table: SourceSettings,
    context: Context,
    deadline_ms: int,
    metrics: Metrics,
    clock: Callable[[], float],
) -> Source:
    connector = table.make_connector(table.name, context)
    if not isinstance(table, RemoteSourceSettings):
        return Source(connector, metrics, clock)
    backend = BoundedMemoryCache(table.cache_entries, clock)
    metrics.cache_entries.labels(table.name).set_function(backend.count)
    return RemoteSource(
        connector,
        metrics,
        clock,
        cache=AnswerCache(backend, table, metrics, clock),
        timeout_s=(table.timeout_ms or deadline_ms + LATE_ANSWER_MS) / 1000,
        max_queries=table.max_queries,
    )
