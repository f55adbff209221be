"""What one source made of one number."""

from typing import Literal, NamedTuple

from connectors.base import CallerName

QueryStatus = Literal["hit", "miss", "error", "timeout"]
# skipped: not asked. pending: asked, but the result was settled without it.
Status = Literal[QueryStatus, "skipped", "pending"]
CacheResult = Literal["hit", "stale", "miss"]


class Answer(NamedTuple):
    status: Status
    entry: CallerName | None = None  # Of a hit: cleaned, and with a name, metadata or both.
    cached: bool = False
    stale: bool = False
