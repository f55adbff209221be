"""Three times the calls that the server can carry, over real sockets."""

import sys

import pytest

from tests.support import process, slow_server
from tests.support.background import until
from tests.support.load import under_load
from tests.support.name_source import held_source
from tests.support.scrape import metric
from tests.support.sipp import Sipp
from tests.support.sipp_calls import route, short_call
from tests.support.sipp_steps import ADA, TRYING, Caller, expect
from tests.support.socket_phone import SocketPhone

RATE, SECONDS = 3 * slow_server.CALLS_PER_S, 5
EVERYONE = Caller("Stranger", "+4930123456[call_number]")


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setattr(process, "COMMAND", (sys.executable, slow_server.__file__))
    with held_source() as source:
        source.released.set()
        toml = f"""
            lookup.deadline_ms = 2000
            sources = [{{ name = "vendor", type = "http", url = "{source.url}" }}]
        """
        with process.serve(tmp_path, toml) as server:
            server.source = source
            yield server


def call_or_be_refused(path):
    """Any other outcome fails SIPp, and so the test."""
    refusal = expect(503, has={"Retry-After": "[0-9]"}, optional=True)
    return [
        *(EVERYONE.invite(path, "X-Call: [call_number]"), TRYING),
        refusal.replace("<recv ", '<recv next="refused" '),
        *(expect(200, routes=True), EVERYONE.request("ACK", 1), expect("BYE"), EVERYONE.ok()),
        *('<nop next="end"/><label id="refused"/>', EVERYONE.ack_failure(path)),
        '<label id="end"/><nop/>',
    ]


def test_lookups_are_shed_then_calls_and_it_recovers(tmp_path, server):
    caller, callee = Sipp(tmp_path, "caller"), Sipp(tmp_path, "callee")
    path, calls = route(f"127.0.0.1:{server.sip_port}", callee.address), RATE * SECONDS
    # Until shedding begins, the queue is long enough for a 200 and its ACK to come twice.
    limits = ("-m", calls, "-l", calls, "-timeout", 60, "-default_behaviors", "none")
    memory_before = metric(server, "process_resident_memory_bytes")
    with (
        SocketPhone(server.sip_port) as hidden,
        SocketPhone(server.sip_port) as called,
        callee.answering(short_call().callee, *limits),
    ):
        hidden.call(called, {"Privacy": "id"})
        called.respond(called.take("INVITE"), 200)
        in_hand = hidden.dialog_as_caller(hidden.take(200))
        in_hand.send("ACK")
        called.take("ACK")

        with caller.calling(server.sip_port, call_or_be_refused(path), *limits, "-r", RATE):
            until(lambda: metric(server, "ecnam_sip_refused_total", reason="overloaded"), "a 503")
            in_hand.send("BYE")
            called.respond(called.take("BYE"), 200)
            hidden.take(200)
            hidden.call(called, {"Priority": "psap-callback"})
            called.respond(called.take("INVITE"), 200)
        callee.wind_down()

    served = {int(invite.get("X-Call")): invite for invite in callee.all("INVITE")}
    refused = set(range(1, calls + 1)) - set(served)
    assert len(refused) == len({response.call_id for response in caller.all(503)}) > calls / 2
    assert len(served) > slow_server.CALLS_PER_S * SECONDS / 2  # It does not collapse.
    nameless = {call for call, invite in served.items() if invite.from_.name == "Unavailable"}
    assert min(nameless) < min(refused)
    assert len(server.source.queries) < len(served) / 2
    assert metric(server, "ecnam_lookups_shed_total") == len(served) - len(server.source.queries)
    assert metric(server, "process_resident_memory_bytes") < memory_before + 30e6

    with under_load(tmp_path, server.sip_port, short_call, calls=10, rate=10) as afterwards:
        pass
    assert {invite.from_.name for invite in afterwards.callee.all("INVITE")} == {server.source.name}
    assert ADA.number in server.source.queries[-1].replace("%2B", "+")
