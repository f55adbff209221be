"""What wraps every connector: timeout, cache, shared queries, cleaning, metrics and the log."""

import asyncio
from collections.abc import Callable
from math import inf
from time import perf_counter
from typing import get_args

from connectors.base import CallerName, Connector, ConnectorError
from ecnam.display import MAX_LOGO_LENGTH, MAX_TEXT_LENGTH, clean_metadata, clean_text, cut
from ecnam.lookup.answer import Answer, QueryStatus
from ecnam.lookup.cache import AnswerCache
from ecnam.lookup.failure_log import FailureLog
from ecnam.metrics import Metrics

# Cleaning goes by character, on the event loop. A logo cut here is still too long to pass.
_LONGEST_READ = 2 * MAX_LOGO_LENGTH

_MISS, _ERROR, _TIMEOUT = Answer("miss"), Answer("error"), Answer("timeout")


class Source:
    """A connector that answers at once. No method raises, whatever the connector does."""

    def __init__(self, connector: Connector, metrics: Metrics, clock: Callable[[], float]) -> None:
        self.name = connector.name
        self.metadata_fields = connector.metadata_fields
        self._connector = connector
        self._failures = FailureLog(self.name, clock)
        self._duration = metrics.source_duration.labels(self.name)
        self._queries = {
            status: metrics.source_queries.labels(self.name, status)
            for status in get_args(QueryStatus)
        }

    async def at_hand(self, number: str) -> Answer | None:
        """Return the answer if it takes no waiting."""
        return await self._ask(number)

    async def close(self) -> None:
        await self._connector.close()

    async def _call_connector(self, number: str) -> CallerName | None:
        return await self._connector.lookup(number, deadline=inf)

    async def _ask(self, number: str) -> Answer:
        started = perf_counter()
        try:
            entry = _clean(await self._call_connector(number))
            answer = Answer("hit", entry) if entry else _MISS
        except TimeoutError:
            answer = _TIMEOUT
            self._failures.note(f"no answer in {(perf_counter() - started) * 1000:.0f} ms")
        except ConnectorError as error:
            answer = _ERROR
            self._failures.note(str(error))
        except Exception as error:  # Nobody has vetted its message for numbers and secrets.
            answer = _ERROR
            self._failures.note(f"unexpected {type(error).__name__}")
        self._duration.observe(perf_counter() - started)
        self._queries[answer.status].inc()
        return answer


class RemoteSource(Source):
    """A connector that has to be waited for."""

    def __init__(
        self,
        connector: Connector,
        metrics: Metrics,
        clock: Callable[[], float],
        *,
        cache: AnswerCache,
        timeout_s: float,
        max_queries: int,
    ) -> None:
        super().__init__(connector, metrics, clock)
        self._cache, self._timeout_s, self._max_queries = cache, timeout_s, max_queries
        self._in_flight: dict[str, asyncio.Task[Answer]] = {}
        self._closed = False

    async def at_hand(self, number: str) -> Answer | None:
        return await self._cache.recall(number)

    def query(self, number: str) -> asyncio.Future[Answer]:
        """Join the query for this number, or start it. It is shared, so never cancel it.

        It outlives the calls that wait for it, and leaves its answer in the cache.
        """
        if query := self._in_flight.get(number):
            return query
        loop = asyncio.get_running_loop()
        if self._closed or len(self._in_flight) >= self._max_queries:
            return self._refuse(loop)
        query = self._in_flight[number] = loop.create_task(self._ask_and_keep(number))
        return query

    async def close(self) -> None:
        self._closed = True
        queries = list(self._in_flight.values())
        for query in queries:
            query.cancel()
        await asyncio.gather(*queries, return_exceptions=True)
        self._in_flight.clear()
        await super().close()

    def _refuse(self, loop: asyncio.AbstractEventLoop) -> asyncio.Future[Answer]:
        if not self._closed:
            self._failures.note(f"{self._max_queries} queries (max_queries) are already waiting")
            self._queries["error"].inc()
        refusal: asyncio.Future[Answer] = loop.create_future()
        refusal.set_result(_ERROR)
        return refusal

    async def _call_connector(self, number: str) -> CallerName | None:
        deadline = asyncio.get_running_loop().time() + self._timeout_s
        async with asyncio.timeout_at(deadline):
            return await self._connector.lookup(number, deadline=deadline)

    async def _ask_and_keep(self, number: str) -> Answer:
        try:
            answer = await self._ask(number)
            if answer.status in ("hit", "miss"):
                await self._cache.keep(number, answer.entry)
            return answer
        finally:
            del self._in_flight[number]


def _clean(entry: CallerName | None) -> CallerName | None:
    """Drop what no phone could show, so that it hides nothing that another source has."""
    if entry is None:
        return None
    name = cut(clean_text((entry.name or "")[:_LONGEST_READ]), MAX_TEXT_LENGTH)
    given = {field: value[:_LONGEST_READ] for field, value in entry.metadata.items()}
    metadata = clean_metadata(given, given)
    return CallerName(name or None, metadata) if name or metadata else None
