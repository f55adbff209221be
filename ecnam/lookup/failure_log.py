"""A source that is down fails on every call. The log says so without drowning in it."""

import logging
from collections.abc import Callable
from math import inf

QUIET_S = 60.0

log = logging.getLogger("ecnam.lookup")


class FailureLog:
    def __init__(self, event: str, clock: Callable[[], float], *, plural: str = "failures") -> None:
        self._event, self._clock, self._plural = event, clock, plural
        self._logged_at = -inf
        self._unlogged = 0

    def note(self, cause: str) -> None:
        now = self._clock()
        if 0 <= now - self._logged_at < QUIET_S:
            self._unlogged += 1
            return
        others = f" ({self._unlogged} more {self._plural} since the last line)"
        log.warning("%s: %s%s", self._event, cause, others if self._unlogged else "")
        self._logged_at, self._unlogged = now, 0
