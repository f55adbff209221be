"""Any source that answers a GET with a bare name or with JSON."""

import json
import re
from base64 import b64encode
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, SecretStr, model_validator

from connectors.base import (
    CallerName,
    Connector,
    ConnectorError,
    ConnectorOptions,
    Context,
    MetadataField,
)
from connectors.http_client import HttpClient
from connectors.url_template import UrlTemplate, encode_template

MAX_BARE_NAME_LENGTH = 200

# Judged by the body alone: many scripts send a bare name as text/html.
_MARKUP = re.compile(r"<(?:!doctype|\?xml|html|head|body|br\b|/[a-z])|/>", re.IGNORECASE)
_JSON = re.compile(r'\{\s*["}]|\[\s*["{\]]|\[[0-9, ]+\]$|(?:null|true|false)$')
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f]")


def _url(url: SecretStr) -> SecretStr:
    encode_template(url.get_secret_value())
    return url


def _header_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+", name):
        raise ValueError('write a header name with no space or colon, such as "X-Api-Key"')
    return name


def _header_value(value: SecretStr) -> SecretStr:
    if not re.fullmatch(r"[ -~]+", value.get_secret_value()):
        raise ValueError("write one line of printable ASCII")
    return value


def _json_path(path: str) -> str:
    if not all(path.split(".")) or "[" in path or path.startswith("$."):
        raise ValueError('write keys and list indexes between dots, such as "results.0.name"')
    return path


def _charset(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise ValueError('write a character set, such as "iso-8859-1"') from None
    return name


HeaderName = Annotated[str, AfterValidator(_header_name)]
HeaderValue = Annotated[SecretStr, AfterValidator(_header_value)]
JsonPath = Annotated[str, AfterValidator(_json_path)]


class HttpOptions(ConnectorOptions):
    url: Annotated[SecretStr, AfterValidator(_url)]  # Some vendors take their key in it.
    bearer_token: HeaderValue | None = None
    username: str | None = None
    password: SecretStr | None = None
    headers: dict[HeaderName, HeaderValue] = Field(default_factory=dict)
    name_field: JsonPath | None = None
    metadata_fields: dict[MetadataField, JsonPath] = Field(default_factory=dict)
    charset: Annotated[str, AfterValidator(_charset)] | None = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        by_header = any(name.lower() == "authorization" for name in self.headers)
        if by_header + (self.bearer_token is not None) + (self.username is not None) > 1:
            raise ValueError("keep only one of bearer_token, username and an Authorization header")
        if self.password is not None and self.username is None:
            raise ValueError("add the username that goes with the password")
        if ":" in (self.username or ""):
            raise ValueError("write the username without a colon, and the password in its own key")
        if self.metadata_fields and self.name_field is None:
            raise ValueError("add name_field, since metadata_fields needs a JSON response")
        return self

    def make_connector(self, name: str, context: Context) -> Connector:
        return HttpConnector(name, self, context.region)


class HttpConnector:
    def __init__(self, name: str, options: HttpOptions, region: str) -> None:
        self.name = name
        self.metadata_fields = frozenset(options.metadata_fields)
        self._options = options
        self._url = UrlTemplate(options.url.get_secret_value(), region)
        self._client = HttpClient(_request_headers(options), options.charset)

    async def lookup(self, number: str, *, deadline: float) -> CallerName | None:
        url = self._url.fill(number)
        body = (await self._client.get_text(url)).strip() if url else ""
        if body in ("", "null"):
            return None
        if self._options.name_field is None:
            return CallerName(_bare_name(body))
        return self._read_json(body, self._options.name_field)

    def _read_json(self, body: str, name_field: str) -> CallerName | None:
        try:
            document = json.loads(body)
        except (ValueError, RecursionError):
            raise ConnectorError("the response is not JSON") from None
        name = _value_at(document, name_field)
        if name and not isinstance(name, str):
            raise ConnectorError(f"the response has something other than text at {name_field}")
        metadata = {
            field: value
            for field, path in self._options.metadata_fields.items()
            if (value := _value_at(document, path)) and isinstance(value, str)
        }
        return CallerName(name or None, metadata) if name or metadata else None

    async def close(self) -> None:
        await self._client.close()


def _request_headers(options: HttpOptions) -> dict[str, str]:
    headers = {name: value.get_secret_value() for name, value in options.headers.items()}
    if options.bearer_token is not None:
        headers["Authorization"] = f"Bearer {options.bearer_token.get_secret_value()}"
    if options.username is not None:
        password = options.password.get_secret_value() if options.password else ""
        pair = b64encode(f"{options.username}:{password}".encode()).decode()
        headers["Authorization"] = f"Basic {pair}"
    return headers


def _bare_name(body: str) -> str:
    if _JSON.match(body):
        raise ConnectorError("the response is JSON; set name_field to where the name is in it")
    if len(body) > MAX_BARE_NAME_LENGTH or _CONTROL.search(body) or _MARKUP.search(body):
        raise ConnectorError("the response is a page of text or HTML, not a name")
    return body


def _value_at(value: Any, path: str) -> Any:
    """Follow a dotted path; return None where it leads nowhere."""
    for step in path.split("."):
        if isinstance(value, dict):
            value = value.get(step)
        elif isinstance(value, list) and step.isdecimal() and int(step) < len(value):
            value = value[int(step)]
        else:
            return None
    return value
