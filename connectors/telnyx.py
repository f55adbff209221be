"""Names from Telnyx Number Lookup."""

from contextlib import suppress
from typing import ClassVar

from connectors.base import CallerName, Connector, ConnectorError, ConnectorOptions, Context
from connectors.http_client import Reply, read_pause
from connectors.values import text_at, value_at
from connectors.vendor import BaseUrl, Credential, VendorConnector, json_with, vendor_error

_INVALID_NUMBER, _RATE_LIMIT = "10002", "10011"


class TelnyxOptions(ConnectorOptions):
    default_prefixes: ClassVar[tuple[str, ...]] = ("+1",)

    api_key: Credential
    base_url: BaseUrl = "https://api.telnyx.com"

    def make_connector(self, name: str, context: Context) -> Connector:
        authorization = f"Bearer {self.api_key.get_secret_value()}"
        return TelnyxConnector(name, context, self.base_url, authorization=authorization)


class TelnyxConnector(VendorConnector):
    statuses = (200, 400, 404, 422, 429)

    def target(self, digits: str) -> str:
        return f"/v2/number_lookup/%2B{digits}?type=caller-name"

    def read(self, reply: Reply) -> CallerName | None:
        if reply.status == 429:
            raise reply.failure(pause=_reset(reply))
        if reply.status != 200:
            if _is_invalid_number(reply):
                return None
            raise reply.failure()
        document = json_with(reply, "data", "errors")
        if name := text_at(document, "data.caller_name.caller_name"):
            return CallerName(name)  # Even beside an error code, as in Telnyx's own example.
        error = value_at(document, "data.caller_name.error_code") or document.get("errors")
        code = str(value_at(error, "0.code") or error)
        if not error or code == _INVALID_NUMBER:
            return None
        raise vendor_error(code, retry_after=_reset(reply) if code == _RATE_LIMIT else None)


def _is_invalid_number(reply: Reply) -> bool:
    with suppress(ConnectorError):
        return str(value_at(reply.json(), "errors.0.code")) == _INVALID_NUMBER
    return False


def _reset(reply: Reply) -> float | None:
    return read_pause(reply.headers.get("x-ratelimit-reset", ""))
