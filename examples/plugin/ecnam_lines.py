import asyncio
from contextlib import closing

from pydantic import SecretStr

from connectors import CallerName, Connector, ConnectorError, ConnectorOptions


class LineOptions(ConnectorOptions):
    host: str = "127.0.0.1"
    port: int
    token: SecretStr

    def make_connector(self, name, context):
        return LineConnector(name, self)


class LineConnector(Connector):
    def __init__(self, name, options):
        self.name, self.options = name, options

    async def lookup(self, number, *, deadline):
        reader, writer = await asyncio.open_connection(self.options.host, self.options.port)
        with closing(writer):
            writer.write(f"{self.options.token.get_secret_value()} {number}\n".encode())
            status, _, name = (await reader.readline()).decode().strip().partition(" ")
        if status not in ("OK", "NONE"):
            raise ConnectorError("the query was refused; check the token")
        return CallerName(name) if status == "OK" else None
