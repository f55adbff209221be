"""From the settings to a working lookup."""

import time
from collections.abc import Callable

from connectors.base import Connector, ConnectorError, Context
from ecnam.cluster.peers import Peers
from ecnam.config.settings import Settings
from ecnam.config.sources import RemoteSourceSettings, SourceSettings
from ecnam.errors import UserError
from ecnam.lookup.cache import AnswerCache
from ecnam.lookup.engine import Lookup
from ecnam.lookup.guard import Guard, GuardMetrics
from ecnam.lookup.ledger import Ledger
from ecnam.lookup.memory import BoundedMemoryCache
from ecnam.lookup.placeholders import Classifier
from ecnam.lookup.shared_cache import SharedCache
from ecnam.lookup.source import RemoteSource, Source
from ecnam.metrics import Metrics
from ecnam.places import load_place_finder
from ecnam.storage.names import NameStore
from ecnam.storage.spending import SpendingStore

# By default a query outlasts the deadline by this much, so that the next call gets a late answer.
LATE_ANSWER_MS = 2_000


def build_lookup(
    settings: Settings,
    names: NameStore,
    metrics: Metrics,
    *,
    clock: Callable[[], float] = time.time,
    spending: SpendingStore | None = None,
    peers: Peers | None = None,
) -> Lookup:
    """`clock` runs the caches, limits and log. Deadlines and timeouts run on real time.

    `spending` needs a running event loop. Without it, budgets count only this lookup's queries.
    """
    deadline_ms = settings.lookup.deadline_ms
    guard_metrics = GuardMetrics(metrics)
    remote = [table.name for table in settings.sources if isinstance(table, RemoteSourceSettings)]
    ledger = Ledger(remote, spending, guard_metrics.spent, clock)

    def build_source(table: SourceSettings) -> Source:
        if not isinstance(table, RemoteSourceSettings):
            return Source(_connector(table, Context(settings.region, names)), table, metrics, clock)
        context = Context(settings.region, names, table.max_response_bytes)
        entries = metrics.cache_entries.labels(table.name)
        backend = BoundedMemoryCache(table.cache_entries, clock, entries.set)
        if peers and (settings.redis or settings.workers > 1):
            cache: AnswerCache = SharedCache(
                backend, table, metrics, clock, settings=settings, peers=peers
            )
        else:
            cache = AnswerCache(backend, table, metrics, clock)
        return RemoteSource(
            _connector(table, context),
            table,
            metrics,
            clock,
            cache=cache,
            guard=Guard(table, ledger, guard_metrics, clock),
            classifier=_classifier(table),
            timeout_s=(table.timeout_ms or deadline_ms + LATE_ANSWER_MS) / 1000,
        )

    tiers: dict[int, list[Source]] = {}
    for table in settings.sources:
        tiers.setdefault(table.tier, []).append(build_source(table))
    ledger.start()
    return Lookup(
        [tiers[tier] for tier in sorted(tiers)],
        deadline_s=deadline_ms / 1000,
        metadata_fields=settings.ecnam.metadata,
        ledger=ledger,
        metrics=metrics,
    )


def _connector(table: SourceSettings, context: Context) -> Connector:
    try:
        return table.make_connector(table.name, context)
    except Exception as error:
        is_vetted = isinstance(error, ConnectorError | ImportError)  # Others may quote a secret.
        cause = error if is_vetted else f"unexpected {type(error).__name__} in make_connector"
        message = f'The source "{table.name}" of type "{table.type}" cannot start: {cause}'
        raise UserError(message) from None


def _classifier(table: RemoteSourceSettings) -> Classifier:
    return Classifier(
        placeholders=table.placeholders,
        blanks=table.no_name_texts,
        errors=table.error_texts,
        expects_errors=table.sends_error_texts,
        place_of=load_place_finder() if table.recognise_places else None,
    )
