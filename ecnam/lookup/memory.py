"""An aiocache backend in memory, with a bound. aiocache's own has none, and a timer per key."""

from collections import OrderedDict
from collections.abc import Callable
from math import inf
from typing import Any

from aiocache.base import BaseCache
from aiocache.serializers import NullSerializer


class BoundedMemoryCache(BaseCache):  # type: ignore[misc]  # aiocache has no type hints.
    """Drops the least recently used entry when full. Its get, set and delete never suspend."""

    NAME = "bounded_memory"

    def __init__(self, max_entries: int, clock: Callable[[], float]) -> None:
        # With a timeout, aiocache would wrap every call in a task.
        super().__init__(serializer=NullSerializer(), timeout=None)
        self._max_entries, self._clock = max_entries, clock
        self._entries: OrderedDict[str, tuple[float, Any]] = OrderedDict()

    def count(self) -> int:
        return len(self._entries)

    async def _get(self, key: str, encoding: str | None = None, _conn: None = None) -> Any:
        entry = self._entries.get(key)
        if entry is None:
            return None
        expiry, value = entry
        if self._clock() >= expiry:
            del self._entries[key]
            return None
        self._entries.move_to_end(key)
        return value

    async def _set(
        self, key: str, value: Any, ttl: float | None, _cas_token: None = None, _conn: None = None
    ) -> bool:
        self._entries[key] = (self._clock() + ttl if ttl else inf, value)
        self._entries.move_to_end(key)
        if len(self._entries) > self._max_entries:
            self._entries.popitem(last=False)
        return True

    async def _delete(self, key: str, _conn: None = None) -> int:
        return int(self._entries.pop(key, None) is not None)
