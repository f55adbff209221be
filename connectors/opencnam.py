"""Names from OpenCNAM v3."""

from typing import ClassVar

from connectors.base import CallerName, Connector, ConnectorOptions, Context
from connectors.http_client import Reply, basic_authorization
from connectors.values import text_at
from connectors.vendor import BaseUrl, Credential, VendorConnector, json_with


class OpenCnamOptions(ConnectorOptions):
    default_prefixes: ClassVar[tuple[str, ...]] = ("+1",)

    account_sid: Credential
    auth_token: Credential
    base_url: BaseUrl = "https://api.opencnam.com"

    def make_connector(self, name: str, context: Context) -> Connector:
        # It also takes the pair in the query, where every proxy would log it.
        authorization = basic_authorization(
            self.account_sid.get_secret_value(), self.auth_token.get_secret_value()
        )
        return OpenCnamConnector(name, context, self.base_url, authorization=authorization)


class OpenCnamConnector(VendorConnector):
    statuses = (200, 404)  # 404: no name.

    def target(self, digits: str) -> str:
        return f"/v3/phone/%2B{digits}?format=json"

    def read(self, reply: Reply) -> CallerName | None:
        if reply.status != 200 or not reply.body.strip():
            return None
        name = text_at(json_with(reply, "name"), "name")
        return CallerName(name) if name else None
