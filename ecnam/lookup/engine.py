"""One lookup over all sources, under one deadline.

On the SIP path `find` starts outside any task, and gets one only if it suspends. So nothing here
may use `asyncio.timeout`, `wait_for` or `current_task`, and an answer that is at hand must cost
no task and no timer.
"""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from time import perf_counter

from connectors.base import MetadataField, Reputation
from ecnam.lookup.answer import Answer, Status
from ecnam.lookup.source import RemoteSource, Source
from ecnam.metrics import Metrics


@dataclass(frozen=True, slots=True)
class SourceReport:
    name: str
    status: Status
    cached: bool
    ms: float


@dataclass(frozen=True, slots=True)
class Found:
    name: str | None
    named_by: str | None
    metadata: Mapping[MetadataField, str]
    sources: Sequence[SourceReport]
    late: bool  # The deadline passed while a source could still have changed the result.
    private: bool = False  # The source `named_by` says that the name is withheld.
    placeholder: bool = False  # `name` only stands in for one, as WIRELESS CALLER does.
    reputations: Mapping[str, Reputation] = field(default_factory=dict)  # By source.


class Lookup:
    def __init__(
        self,
        tiers: Sequence[Sequence[Source]],
        *,
        deadline_s: float,
        metadata_fields: Iterable[MetadataField],
        metrics: Metrics,
    ) -> None:
        """Each tier is in order of priority. Only `metadata_fields` are worth waiting for."""
        self._tiers, self._deadline_s = tiers, deadline_s
        self._sources = [source for tier in tiers for source in tier]
        self._wanted = frozenset(metadata_fields)
        self._duration, self._deadline_misses = metrics.lookup_duration, metrics.deadline_misses

    async def find(self, number: str) -> Found:
        """Answer for an E.164 number by the deadline. A failing source gives no name."""
        started = perf_counter()
        search = _Search(number, self._sources, self._wanted, started + self._deadline_s)
        for tier in self._tiers:
            await search.ask(tier)
            if search.has_name():
                break
        found = search.result()
        if found.late:
            self._deadline_misses.inc()
        self._duration.observe(perf_counter() - started)
        return found

    async def close(self) -> None:
        """End the queries in flight. Calls that wait for them go on with what they have."""
        await asyncio.gather(*(source.close() for source in self._sources))


class _Search:
    """The state of one `find`."""

    __slots__ = ("_answers", "_deadline", "_late", "_number", "_seconds", "_sources", "_wanted")

    def __init__(
        self,
        number: str,
        sources: Sequence[Source],
        wanted: frozenset[MetadataField],
        deadline: float,
    ) -> None:
        self._number, self._sources = number, sources
        self._wanted, self._deadline = wanted, deadline
        self._answers: dict[Source, Answer] = {}  # In order of priority.
        self._seconds: dict[Source, float] = {}
        self._late = False

    async def ask(self, tier: Sequence[Source]) -> None:
        """Ask a tier's sources at once, and wait for as long as that can change the result."""
        waiting: dict[asyncio.Future[Answer], Source] = {}
        for source in tier:
            if not self._matters(source):
                continue
            started = perf_counter()
            answer = await source.at_hand(self._number)
            # Past the deadline we take what is at hand, but run up no bill.
            if (not answer or answer.stale) and isinstance(source, RemoteSource) and not self._late:
                query = source.query(self._number)
                if answer is None:
                    waiting[query], answer = source, Answer("pending")
            if answer is not None:
                self._answers[source], self._seconds[source] = answer, perf_counter() - started
        if waiting:
            await self._wait(waiting)

    async def _wait(self, waiting: dict[asyncio.Future[Answer], Source]) -> None:
        started = perf_counter()
        while not self._late and any(map(self._matters, waiting.values())):
            # Unlike `wait_for`, `wait` needs no task and never cancels what it waits for.
            done, _ = await asyncio.wait(
                waiting,
                timeout=max(0, self._deadline - perf_counter()),
                return_when=asyncio.FIRST_COMPLETED,
            )
            self._late = not done
            for source in waiting.values():
                self._seconds[source] = perf_counter() - started
            for query in done:
                answer = Answer("error") if query.cancelled() else query.result()
                self._answers[waiting.pop(query)] = answer
        for source in waiting.values():
            if self._matters(source):
                self._answers[source] = Answer("timeout")

    def _matters(self, source: Source) -> bool:
        """Say whether `source` can add to what the sources before it have given."""
        named, fields = False, source.metadata_fields & self._wanted
        for earlier, answer in self._answers.items():
            if earlier is source:
                break
            if answer.entry:
                named = named or answer.entry.name is not None
                fields = fields.difference(answer.entry.metadata)
        return not named or bool(fields)

    def has_name(self) -> bool:
        return any(answer.entry and answer.entry.name for answer in self._answers.values())

    def result(self) -> Found:
        name = named_by = None
        metadata: dict[MetadataField, str] = {}
        reports = []
        for source in self._sources:
            answer = self._answers.get(source)
            if answer is None:
                reports.append(SourceReport(source.name, "skipped", False, 0.0))
                continue
            ms = round(self._seconds[source] * 1000, 3)
            reports.append(SourceReport(source.name, answer.status, answer.cached, ms))
            if answer.entry:
                if name is None and answer.entry.name:
                    name, named_by = answer.entry.name, source.name
                metadata = {**answer.entry.metadata, **metadata}
        return Found(name, named_by, metadata, reports, self._late)
