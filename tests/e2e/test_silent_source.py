"""Calls do not wait for a source that accepts a query and then says nothing."""

import time

from tests.support.background import until
from tests.support.name_source import held_source
from tests.support.process import serve
from tests.support.scrape import metric
from tests.support.socket_phone import SocketPhone, refused_call

CALLS = 50
DEADLINE_S, SOURCE_TIMEOUT_S = 0.3, 3


def test_fifty_calls_from_one_number_go_on_at_the_deadline(tmp_path):
    with held_source() as source:
        toml = f"""
            lookup.deadline_ms = {DEADLINE_S * 1000:.0f}
            [[sources]]
            name = "vendor"
            type = "http"
            url = "{source.url}"
            timeout_ms = {SOURCE_TIMEOUT_S * 1000}
        """
        with (
            serve(tmp_path, toml) as server,
            SocketPhone(server.sip_port) as caller,
            SocketPhone(server.sip_port, "tcp") as callee,
        ):
            started = time.monotonic()
            sent = [caller.call(callee) for _ in range(CALLS)]
            caller.send(sent[0].to_bytes())  # A retransmission is not another call.
            arrived = [callee.take("INVITE")]
            first_s = time.monotonic() - started
            arrived += [callee.take("INVITE") for _ in range(CALLS - 1)]
            last_s = time.monotonic() - started
            for invite in arrived:
                callee.respond(invite, 200)
                caller.take(200)

            assert DEADLINE_S - 0.01 < first_s <= last_s < DEADLINE_S + 1
            assert sorted(i.call_id for i in arrived) == sorted(i.call_id for i in sent)
            assert {invite.from_.name for invite in arrived} == {"Unavailable"}
            assert metric(server, "ecnam_lookup_deadline_misses_total") == CALLS

            until(lambda: metric(server, "ecnam_source_queries_total", status="timeout"), "its end")
            assert len(source.queries) == 1
            assert (
                metric(server, "ecnam_sip_requests_total", direction="out", method="INVITE")
                == CALLS
            )

            # Nothing stayed pending, and the timeout was not kept as "no name".
            source.released.set()
            assert refused_call(caller, callee).from_.name == source.name
            assert len(source.queries) == 2
