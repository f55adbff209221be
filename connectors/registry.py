"""Every kind of source, by the `type` that selects it in the configuration."""

from connectors.base import ConnectorOptions
from connectors.directory import DirectoryOptions
from connectors.http import HttpOptions

CONNECTOR_TYPES: dict[str, type[ConnectorOptions]] = {
    "directory": DirectoryOptions,
    "http": HttpOptions,
}
