"""Names from Twilio Lookup v2."""

from typing import ClassVar

from connectors.base import CallerName, Connector, ConnectorOptions, Context, NumberRejectedError
from connectors.http_client import Reply, basic_authorization
from connectors.values import text_at, value_at
from connectors.vendor import BaseUrl, Credential, VendorConnector, json_with, vendor_error

_PACKAGE_RATE_LIMIT, _NUMBER_RATE_LIMIT = 60616, 60626
_RATE_LIMIT_PAUSE_S = 1.0


class TwilioOptions(ConnectorOptions):
    default_prefixes: ClassVar[tuple[str, ...]] = ("+1",)

    account_sid: Credential
    auth_token: Credential
    base_url: BaseUrl = "https://lookups.twilio.com"

    def make_connector(self, name: str, context: Context) -> Connector:
        authorization = basic_authorization(
            self.account_sid.get_secret_value(), self.auth_token.get_secret_value()
        )
        return TwilioConnector(name, context, self.base_url, authorization=authorization)


class TwilioConnector(VendorConnector):
    """Even an impossible number gets 200, so a 404 is a wrong URL and no miss."""

    def target(self, digits: str) -> str:
        return f"/v2/PhoneNumbers/%2B{digits}?Fields=caller_name"

    def read(self, reply: Reply) -> CallerName | None:
        document = json_with(reply, "caller_name", "valid")
        if name := text_at(document, "caller_name.caller_name"):
            return CallerName(name)
        code = value_at(document, "caller_name.error_code")
        if not code or document.get("valid") is False:
            return None
        if code == _NUMBER_RATE_LIMIT:
            raise NumberRejectedError(f"the vendor reports error {code}: one number too often")
        pause = _RATE_LIMIT_PAUSE_S if code == _PACKAGE_RATE_LIMIT else None
        raise vendor_error(code, retry_after=pause)
