"""Keeps the garbage collector's pauses out of calls.

A call leaves no cycles, so reference counts free it. Yet by default its transactions, which live
for half a minute, would be scanned over and over, with pauses of up to a second. Here each new
object is scanned once, and the old ones only if memory has grown in a way that cycles could cause.
"""

import gc
import sys

from sip_glue.timing import Clock

YOUNG_EVERY_S = 0.05
REVIEW_EVERY_S = 60.0
GROWTH = 1.5  # Since the last full collection.


class Sweeper:
    """It takes over from when it is made, once the server has started, until `stop`."""

    def __init__(self, clock: Clock) -> None:
        gc.freeze()
        gc.disable()
        self._clock, self._blocks = clock, sys.getallocatedblocks()
        self._review_at = clock.time() + REVIEW_EVERY_S
        self._timer = clock.call_later(YOUNG_EVERY_S, self._sweep)

    def stop(self) -> None:
        self._timer.cancel()
        gc.unfreeze()
        gc.enable()

    def _sweep(self) -> None:
        self._timer = self._clock.call_later(YOUNG_EVERY_S, self._sweep)
        gc.collect(0)
        if self._clock.time() >= self._review_at:
            self._review_at = self._clock.time() + REVIEW_EVERY_S
            # With an allocator that does not count, both are 0, and every review collects.
            if sys.getallocatedblocks() >= GROWTH * self._blocks:
                gc.collect()
                self._blocks = sys.getallocatedblocks()
