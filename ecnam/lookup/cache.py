"""What one source said before, and for how long that counts."""

import logging
from collections.abc import Callable
from typing import get_args

from aiocache.base import BaseCache

from connectors.base import CallerName, Reputation
from ecnam.config.sources import RemoteSourceSettings
from ecnam.lookup.answer import Answer, CacheResult, answer_with
from ecnam.metrics import Metrics

# At debug level aiocache logs every key, and our keys are numbers.
logging.getLogger("aiocache.base").setLevel(logging.INFO)


class AnswerCache:
    """A value is `(fresh until, name, metadata, is placeholder, is private, reputation)`.

    It is fit for JSON, and dated by a clock that hosts can share.
    """

    def __init__(
        self,
        backend: BaseCache,
        settings: RemoteSourceSettings,
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self._backend, self._settings, self._clock = backend, settings, clock
        self._requests = {
            result: metrics.cache_requests.labels(settings.name, result)
            for result in get_args(CacheResult)
        }

    async def recall(self, number: str) -> Answer | None:
        value = await self._backend.get(number)
        if value is None:
            self._requests["miss"].inc()
            return None
        fresh_until, name, metadata, placeholder, private, rating = value
        stale = self._clock() >= fresh_until
        self._requests["stale" if stale else "hit"].inc()
        reputation = Reputation(*rating) if rating else None
        entry = CallerName(name, metadata, private=private, reputation=reputation)
        return answer_with(entry, placeholder=placeholder, cached=True, stale=stale)

    async def keep(self, number: str, answer: Answer) -> None:
        """Store an answer. Failures and refusals do not come here, so they displace nothing."""
        settings, entry = self._settings, answer.entry or CallerName()
        if not settings.cache_ttl_s:
            return
        if entry.name or entry.private or entry.reputation:
            fresh_s, kept_s = settings.cache_ttl_s, settings.cache_ttl_s + settings.cache_stale_s
        else:  # Not worth serving stale: the call may as well wait.
            fresh_s = kept_s = settings.cache_miss_ttl_s
        if not kept_s:
            await self._backend.delete(number)  # A withdrawn name must not live on.
            return
        rating = entry.reputation and (entry.reputation.score, entry.reputation.kind)
        facts = entry.name, dict(entry.metadata), answer.status == "placeholder", entry.private
        await self._backend.set(number, (self._clock() + fresh_s, *facts, rating), ttl=kept_s)
