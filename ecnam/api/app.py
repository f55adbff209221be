"""The aiohttp application: each request passes the access rules, then its route's handler."""

import json
import re
from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler

from ecnam.api.access import Access
from ecnam.api.console import assets, console_asset
from ecnam.api.context import CORE, DESCRIPTION, IS_READY, KEY_NAME
from ecnam.api.openapi import describe
from ecnam.api.replies import refusal_for
from ecnam.api.routes import ROUTES, is_for_pbx
from ecnam.config.settings import Scope
from ecnam.core import Core

MAX_BODY_BYTES = 1 << 18

# A name that a shared cache kept could be served for a restricted call.
_ON_EVERY_ANSWER = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


def make_app(core: Core, is_ready: Callable[[], bool]) -> web.Application:
    access = Access(core.settings.http.keys)
    scopes: dict[object, Scope | None] = {route.handler: route.scope for route in ROUTES}
    scopes[console_asset] = None

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        nonlocal access
        if access.keys is not core.settings.http.keys:  # The settings were read again.
            access = Access(core.settings.http.keys)
        for_pbx, match = is_for_pbx(request.path), request.match_info
        try:
            scope = None if match.http_exception else scopes[match.handler]
            request[KEY_NAME] = access.admit(request, scope, for_pbx=for_pbx)
            response = await handler(request)
        except Exception as error:
            response = refusal_for(error, request).response(empty=for_pbx)
        response.headers.update(_ON_EVERY_ANSWER)
        return response

    app = web.Application(middlewares=[guard], client_max_size=MAX_BODY_BYTES)
    app[CORE], app[IS_READY] = core, is_ready
    app[DESCRIPTION] = json.dumps(describe(ROUTES)).encode()
    # Any text matches, so that the handler can say why "" or "n/a" is not a number.
    app.add_routes(
        web.route(route.method, re.sub("}$", r":(?s:.*)}", route.path), route.handler)
        for route in ROUTES
    )
    app.add_routes(web.get(path, console_asset) for path in assets())
    return app
