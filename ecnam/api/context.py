"""What a handler can reach through its request."""

from collections.abc import Callable

from aiohttp import web

from ecnam.core import Core

CORE = web.AppKey("core", Core)
DESCRIPTION = web.AppKey("description", bytes)  # The OpenAPI document.
IS_READY: web.AppKey[Callable[[], bool]] = web.AppKey("is_ready")
KEY_NAME = web.RequestKey("key_name", str)  # Of the key that opened the route.
