"""What every data source implements. Caching, timeouts and metrics wrap it from outside."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, Protocol, get_args

MetadataField = Literal["organisation", "address", "language", "email", "business_type", "logo"]
METADATA_FIELDS: tuple[MetadataField, ...] = get_args(MetadataField)


@dataclass(frozen=True, slots=True)
class CallerName:
    """What one source knows of a number. It may have metadata and no name."""

    name: str | None
    metadata: Mapping[MetadataField, str] = field(default_factory=dict)


class ConnectorError(Exception):
    """The source failed. The message is logged, so it holds no URL, secret or number."""


class Connector(Protocol):
    name: str  # Config key and metric label.

    async def lookup(self, number: str, *, deadline: float) -> CallerName | None:
        """Return None for an unknown E.164 number; raise ConnectorError on failure.

        `deadline` is on the event loop's clock.
        """

    async def close(self) -> None: ...
