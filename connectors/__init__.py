"""The connector interface, and one module per kind of data source.

The names exported here are all that a plug-in may rely on. docs/plugins.md explains them.
"""

from connectors.base import (
    CallerName,
    Connector,
    ConnectorError,
    ConnectorOptions,
    Context,
    MetadataField,
    NumberRejectedError,
    Reputation,
    SpamKind,
)

__all__ = [
    "CallerName",
    "Connector",
    "ConnectorError",
    "ConnectorOptions",
    "Context",
    "MetadataField",
    "NumberRejectedError",
    "Reputation",
    "SpamKind",
]
