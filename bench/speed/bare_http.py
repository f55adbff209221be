"""The least that aiohttp on uvloop can do for a lookup: python bare_http.py PORT."""

import sys

import uvloop
from aiohttp import web


async def lookup(request: web.Request) -> web.Response:
    return web.json_response({"number": request.match_info["number"], "name": "Maple Dental"})


if __name__ == "__main__":
    app = web.Application()
    app.router.add_get("/v1/lookup/{number}", lookup)
    loop = uvloop.new_event_loop()
    web.run_app(app, host="127.0.0.1", port=int(sys.argv[1]), access_log=None, loop=loop)
