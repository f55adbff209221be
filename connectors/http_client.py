"""One GET with bounds, for every source that speaks HTTP."""

import codecs
import os
from collections.abc import Mapping
from http import HTTPStatus

import aiohttp
from yarl import URL

from connectors.base import ConnectorError

MAX_RESPONSE_BYTES = 64 * 1024


class HttpClient:
    def __init__(self, headers: Mapping[str, str], charset: str | None = None) -> None:
        self._headers, self._charset = headers, charset
        self._session: aiohttp.ClientSession | None = None

    async def get_text(self, url: URL) -> str:
        """Return the body of a 200, or nothing for 204 and 404. The caller sets the timeout."""
        session = self._session or self._open()
        try:
            # A redirect would carry the number and our credentials to a host nobody chose.
            async with session.get(url, allow_redirects=False) as response:
                if response.status not in (200, 204, 404):
                    raise ConnectorError(_describe_status(response.status))
                body = await _read_bounded(response)  # Also of a 404, to keep the connection.
        except (aiohttp.ClientError, OSError) as error:
            # aiohttp's own messages quote the URL.
            raise ConnectorError(_describe_error(error)) from None
        if response.status != 200:
            return ""
        return _decode(body, self._charset or response.charset or "utf-8")

    def _open(self) -> aiohttp.ClientSession:
        self._session = aiohttp.ClientSession(
            # The source's `max_queries` is the bound. A second queue here would only hide it.
            connector=aiohttp.TCPConnector(limit=0),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers=self._headers,
            timeout=aiohttp.ClientTimeout(),
        )
        return self._session

    async def close(self) -> None:
        if self._session is not None:
            await self._session.close()


async def _read_bounded(response: aiohttp.ClientResponse) -> bytes:
    body = b""
    while chunk := await response.content.read(MAX_RESPONSE_BYTES):
        body += chunk
        if len(body) > MAX_RESPONSE_BYTES:
            raise ConnectorError(f"the response is larger than {MAX_RESPONSE_BYTES} bytes")
    return body


def _decode(body: bytes, charset: str) -> str:
    if body.startswith(codecs.BOM_UTF8):
        charset = "utf-8-sig"
    elif body.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        charset = "utf-16"
    try:
        return body.decode(charset)
    except (ValueError, LookupError):
        raise ConnectorError(
            "the response is not in the expected character set; set charset to the right one"
        ) from None


def _describe_status(status: int) -> str:
    if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
        return f"HTTP status {status}; check the credentials"
    if 300 <= status < 400:
        return f"HTTP status {status}; redirects are not followed, so set url to the final one"
    return f"HTTP status {status}"


def _describe_error(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "the TLS certificate is not trusted, has expired or is for another host"
    if isinstance(error, aiohttp.ClientSSLError):
        return "the TLS handshake failed"
    if isinstance(error, aiohttp.ClientConnectorError):
        known = error.errno is not None and error.errno > 0  # The resolver's codes are negative.
        return f"cannot connect: {os.strerror(error.errno or 0) if known else 'no usable address'}"
    return f"the response was broken or cut short ({type(error).__name__})"
