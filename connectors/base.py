"""What every data source implements. Caching, timeouts and metrics wrap it from outside."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Literal, Protocol, get_args

from pydantic import BaseModel, ConfigDict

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
    metadata_fields: frozenset[MetadataField]  # All it can give, so nobody waits for others.

    async def lookup(self, number: str, *, deadline: float) -> CallerName | None:
        """Return None for an unknown E.164 number; raise ConnectorError on failure.

        `deadline` is on the event loop's clock.
        """

    async def close(self) -> None: ...


class Directory(Protocol):
    """The server's own table of names."""

    async def match(self, number: str) -> CallerName | None:
        """Return the number's entry, or else that of its longest prefix. Never suspends."""


@dataclass(frozen=True, slots=True)
class Context:
    """What the server lends to its connectors."""

    region: str
    directory: Directory


class ConnectorOptions(BaseModel):
    """The keys of a `[[sources]]` table that belong to one kind of source."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    # True promises that `lookup` never suspends. It then needs no task, timeout or cache.
    immediate: ClassVar[bool] = False

    @abstractmethod
    def make_connector(self, name: str, context: Context) -> Connector:
        """Return the connector, without any I/O."""
