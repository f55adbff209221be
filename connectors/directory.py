"""The built-in directory: the names that the operator imports or provisions."""

from typing import ClassVar

from connectors.base import (
    METADATA_FIELDS,
    CallerName,
    Connector,
    ConnectorError,
    ConnectorOptions,
    Context,
    Directory,
)


class DirectoryOptions(ConnectorOptions):
    immediate: ClassVar[bool] = True

    def make_connector(self, name: str, context: Context) -> Connector:
        return DirectoryConnector(name, context.directory)


class DirectoryConnector(Connector):
    def __init__(self, name: str, directory: Directory) -> None:
        self.name = name
        self.metadata_fields = frozenset(METADATA_FIELDS)
        self._directory = directory

    async def lookup(self, number: str, *, deadline: float) -> CallerName | None:
        try:
            return await self._directory.match(number)
        except Exception as error:
            raise ConnectorError(f"the directory cannot be read: {error}") from error
