"""Several workers as one server, seen from outside."""

import re
import socket
import subprocess

import pytest

from tests.support.background import until
from tests.support.certificates import Authority, TlsPhone, table
from tests.support.load import under_load
from tests.support.needs import free_port
from tests.support.phone import CALLER_NUMBER, connect, exchange
from tests.support.process import COMMAND, environment, http_request, run_ecnam, serve
from tests.support.scrape import metric
from tests.support.sipp_calls import cancelled_call, short_call
from tests.support.sipp_steps import ADA
from tests.support.socket_phone import SocketPhone, refused_call
from tests.support.workers import call_id_for

COUNT = 3
ANY_PORTS = {
    "ECNAM_WORKERS": "2",
    "ECNAM_HTTP__LISTEN": "127.0.0.1:0",
    "ECNAM_SIP__LISTEN": "udp:127.0.0.1:0",
}
each_transport = pytest.mark.parametrize("transport", ["udp", "tcp"])


@pytest.fixture(scope="module")
def ca(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("ca"))


@pytest.fixture(scope="module")
def server(tmp_path_factory, ca):
    toml = f"workers = {COUNT}\nsip.record_route = true\nanalytics.enabled = false\n[xcap]\n"
    toml += table("sip", ca.issue("127.0.0.1"))
    port, tls_port = free_port(), free_port()
    listen = f"udp:127.0.0.1:{port},tcp:127.0.0.1:{port},tls:127.0.0.1:{tls_port}"
    folder = tmp_path_factory.mktemp("workers")
    with serve(folder, toml, sip_port=port, env={"ECNAM_SIP__LISTEN": listen}) as server:
        server.tls_port = tls_port
        yield server
        assert metric(server, "ecnam_sip_refused_total", reason="internal_error") == 0
        assert metric(server, "ecnam_worker_restarts_total") == 0


@pytest.fixture
def phones(server):
    with SocketPhone(server.sip_port) as ada, SocketPhone(server.sip_port) as bob:
        yield ada, bob


def on(number):
    return {"Call-ID": call_id_for(number, COUNT)}


@each_transport
@pytest.mark.parametrize("privacy", [(), ("Privacy: id",)], ids=["proxied", "private"])
@pytest.mark.parametrize("script", [short_call, cancelled_call])
def test_calls_under_load_complete_and_add_up(server, tmp_path, script, privacy, transport):
    def invites():
        return metric(server, "ecnam_invite_delay_seconds_count")

    before = invites()
    with under_load(
        tmp_path, server.sip_port, script, *privacy, calls=30, rate=50, transport=transport
    ) as load:
        pass
    assert bool(ADA.traces_in(load.callee.seen)) is not bool(privacy)
    assert {invites() for _ in range(6)} == {before + 30}


@pytest.mark.parametrize("number", range(COUNT))
def test_a_call_that_names_a_private_one_is_served_by_its_worker(phones, number):
    ada, bob = phones
    ours, theirs, invite = connect(ada, bob, {"Privacy": "id", **on(number)})
    replaces = f"{invite.call_id};to-tag={invite.from_.tag};from-tag=b1"
    elsewhere = on((number + 1) % COUNT)

    # Bob calls our Contact, which leads to Ada, and gives up.
    sent = bob.call(None, {"Replaces": replaces, **elsewhere}, uri=theirs.target)
    new = ada.take("INVITE")
    assert new.get("Replaces").startswith(f"{ours.call_id};")
    ada.respond(new, 180)
    bob.take(180)
    bob.cancel(sent)
    bob.take(200)
    ada.respond(ada.take("CANCEL"), 200)
    ada.respond(new, 487)
    ada.take("ACK")
    bob.acknowledge_failure(sent, bob.take(487))
    exchange(theirs, ada, "BYE")


def test_a_private_call_that_crosses_the_server_twice(server, phones):
    ada, bob = phones
    us = f"127.0.0.1:{server.sip_port}"
    for number in range(COUNT):
        route = f"<sip:{us};lr;orig>, <sip:{us};lr>, <sip:{us};lr>, <sip:{bob.address};lr>"
        ours, theirs, _ = connect(ada, bob, {"Privacy": "id", "Route": route, **on(number)})
        exchange(ours, bob, "INVITE")
        exchange(theirs, ada, "BYE")
    assert CALLER_NUMBER[1:].encode() not in bob.seen


def test_a_large_invite_goes_by_tcp_or_falls_back(server):
    for also, expected in (("tcp", "tcp"), (None, "udp")):
        with SocketPhone(server.sip_port) as ada, SocketPhone(server.sip_port, also=also) as bob:
            for number in range(COUNT):
                invite = refused_call(ada, bob, {"X-Padding": "x" * 60_000, **on(number)})
                assert bob.arrival_of(invite).transport == expected
            assert bob.accepted == (expected == "tcp")  # The workers share one connection.


def test_a_response_finds_the_caller_whose_connection_has_closed(server):
    with SocketPhone(server.sip_port, "tcp") as ada, SocketPhone(server.sip_port) as bob:
        until(lambda: metric(server, "ecnam_sip_connections") == 0, "earlier connections to end")
        sent = ada.call(bob)
        invite = bob.take("INVITE")
        assert metric(server, "ecnam_sip_connections") == 1
        ada.disconnect()
        until(lambda: metric(server, "ecnam_sip_connections") == 0, "the connection to end")
        bob.respond(invite, 486)
        ada.acknowledge_failure(sent, ada.take(486))


def test_calls_over_tls_share_one_connection_each_way(server, ca):
    with (
        TlsPhone(server.tls_port, ca) as ada,
        TlsPhone(server.tls_port, ca, ca.issue("127.0.0.1")) as bob,
    ):
        for number in range(COUNT):
            refused_call(ada, bob, on(number))
        assert (ada.accepted, bob.accepted) == (0, 1)


def test_a_broken_stream_is_answered_before_it_is_closed(server):
    with SocketPhone(server.sip_port, "tcp") as ada:
        ada.send(ada.compose_ping({"Content-Length": "many"}))
        ada.take(400)
        ada.wait_until_disconnected()


def test_every_worker_speaks_for_the_node(server):
    for _ in range(6):
        assert metric(server, "ecnam_workers", state="serving") == COUNT
        assert metric(server, "ecnam_build_info") == 1
        assert metric(server, "ecnam_lookup_deadline_seconds") == 0.3
        assert [s["name"] for s in server.request("GET", "/v1/sources").json()["sources"]] == [
            "local"
        ]
        assert http_request(server.xcap_port, "GET", "/xcap-caps/global/index").status < 500
    assert server.log.count("HTTP on") == 1


def test_a_second_server_does_not_share_the_http_port(server, tmp_path):
    address = f"127.0.0.1:{server.http_port}"
    result = run_ecnam("serve", cwd=tmp_path, env=ANY_PORTS | {"ECNAM_HTTP__LISTEN": address})
    assert result.returncode == 1
    assert f"error: Cannot listen on {address}: Address already in use" in result.stderr


def test_what_keeps_the_workers_from_starting_is_said_once(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/sip.secret").write_text("short")
    result = run_ecnam("serve", cwd=tmp_path, env=ANY_PORTS)
    assert result.returncode == 1
    assert re.fullmatch(r"error: \S+sip.secret is damaged[^\n]*\n", result.stderr)


def test_port_0_gives_all_workers_one_port(tmp_path):
    with subprocess.Popen(
        [*COMMAND, "serve"],
        cwd=tmp_path,
        env=environment(ANY_PORTS),
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            port = int(next(line for line in process.stderr if "HTTP on" in line).split(":")[-1])
            with open("/proc/net/tcp") as table:
                listening = f":{port:04X} 00000000:0000 0A"
                assert sum(listening in row for row in table) == 2
            socket.create_connection(("127.0.0.1", port)).close()
        finally:
            process.terminate()
            process.stderr.read()
    assert process.returncode == 0
