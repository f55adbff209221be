"""What real HTTP sources say of a caller, as it reaches the callee's phone."""

import asyncio

from tests.connectors.vendor import running_vendor
from tests.support.process import serve
from tests.support.socket_phone import SocketPhone, refused_call


async def test_reputation_private_mark_and_prefixes(tmp_path):
    async with running_vendor() as namer, running_vendor() as rater:
        toml = f"""
            lookup.deadline_ms = 10000
            [[sources]]
            name = "namer"
            type = "http"
            url = "{namer.origin}/{{number}}"
            name_field = "name"
            private_field = "hide"
            prefixes = ["+1"]
            [[sources]]
            name = "rater"
            type = "http"
            url = "{rater.origin}/{{number}}"
            reputation_field = "score"
        """
        await asyncio.to_thread(place_calls, tmp_path, toml, namer, rater)


def place_calls(folder, toml, namer, rater):
    with (
        serve(folder, toml) as server,
        SocketPhone(server.sip_port) as caller,
        SocketPhone(server.sip_port, "tcp") as callee,
    ):

        def call_from(number):
            identity = f'"Maple Dental" <tel:{number};verstat=TN-Validation-Passed>'
            return refused_call(caller, callee, {"P-Asserted-Identity": identity})

        namer.answer('{"name": "Maple Dental"}')
        rater.answer('{"score": 5}')
        assert call_from("+12025550143").from_.name == "Maple Dental"

        # Passing verification never cancels a spam verdict, be it fresh or cached.
        rater.answer('{"score": 95}')
        for _ in range(2):
            invite = call_from("+12025550166")
            assert invite.from_.name == "Suspected Spam"
            assert "type=spam" in invite.get("Call-Info")
        assert len(rater.requests) == 2

        namer.answer('{"name": "Maple Dental", "hide": true}')
        rater.answer('{"score": 5}')
        invite = call_from("+12025550144")
        assert invite.from_.name == "Anonymous"
        assert b"Maple" not in invite.to_bytes()

        assert call_from("+33199001234").from_.name == "Unavailable"
        assert (len(namer.requests), len(rater.requests)) == (3, 4)
