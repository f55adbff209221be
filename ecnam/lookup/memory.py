"""An aiocache backend in memory, with a bound. aiocache's own has none, and a timer per key."""

from collections import OrderedDict
from collections.abc import Callable
from math import inf
from typing import Any

from aiocache.base import BaseCache
from aiocache.serializers import NullSerializer


class BoundedMemoryCache(BaseCache):  # type: ignore[misc]  # aiocache has no type hints.
    """Drops the least recently used entry when full. Its get, set and delete never suspend.

    `get` and `set` go without aiocache's wrappers, which cost more than a whole cache hit.
    """

    NAME = "bounded_memory"

    def __init__(
        self, max_entries: int, clock: Callable[[], float], on_resize: Callable[[int], None]
    ) -> None:
        # With a timeout, aiocache would wrap every call in a task.
        super().__init__(serializer=NullSerializer(), timeout=None)
        self._max_entries, self._clock, self._on_resize = max_entries, clock, on_resize
        self._entries: OrderedDict[str, tuple[float, Any]] = OrderedDict()

    async def get(self, key: str) -> Any:
        entry = self._entries.get(key)
        if entry is None:
            return None
        expiry, value = entry
        if self._clock() >= expiry:
            await self._delete(key)
            return None
        self._entries.move_to_end(key)
        return value

    async def set(self, key: str, value: Any, ttl: float | None = None) -> bool:
        self._entries[key] = (self._clock() + ttl if ttl else inf, value)
        self._entries.move_to_end(key)
        if len(self._entries) > self._max_entries:
            self._entries.popitem(last=False)
        self._on_resize(len(self._entries))
        return True

    async def _delete(self, key: str, _conn: None = None) -> int:
        removed = self._entries.pop(key, None)
        self._on_resize(len(self._entries))
        return int(removed is not None)
