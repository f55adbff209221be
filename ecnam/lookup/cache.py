"""What one source said before, and for how long that counts."""

import logging
from collections.abc import Callable
from typing import get_args

from aiocache.base import BaseCache

from connectors.base import CallerName
from ecnam.config.sources import RemoteSourceSettings
from ecnam.lookup.answer import Answer, CacheResult
from ecnam.metrics import Metrics

# At debug level aiocache logs every key, and our keys are numbers.
logging.getLogger("aiocache.base").setLevel(logging.INFO)


class AnswerCache:
    """A value is `(fresh until, name, metadata)`: JSON, dated by a clock that hosts can share."""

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
        fresh_until, name, metadata = value
        stale = self._clock() >= fresh_until
        self._requests["stale" if stale else "hit"].inc()
        if name is None and not metadata:
            return Answer("miss", cached=True, stale=stale)
        return Answer("hit", CallerName(name, metadata), cached=True, stale=stale)

    async def keep(self, number: str, entry: CallerName | None) -> None:
        """Store a hit or a miss. Failures do not come here, so they displace nothing."""
        settings = self._settings
        if not settings.cache_ttl_s:
            return
        name, metadata = (entry.name, dict(entry.metadata)) if entry else (None, {})
        # Only a name is worth serving stale. For anything less, the call may as well wait.
        fresh_s = settings.cache_ttl_s if name else settings.cache_miss_ttl_s
        kept_s = fresh_s + settings.cache_stale_s if name else fresh_s
        if kept_s:
            await self._backend.set(number, (self._clock() + fresh_s, name, metadata), ttl=kept_s)
        else:
            await self._backend.delete(number)  # A withdrawn name must not live on.
