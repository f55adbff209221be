"""Kamailio as the S-CSCF, with the real process in proxy mode on its ISC interface."""

import pytest

from tests.support.kamailio import kamailio
from tests.support.needs import free_port
from tests.support.process import serve
from tests.support.scrape import metric
from tests.support.sipp import Sipp
from tests.support.sipp_calls import cancelled_call, long_call, short_call
from tests.support.sipp_steps import ADA, BOB
from tests.support.socket_phone import SocketPhone


def scscf(folder, port, ecnam, callee_port, **defines):
    return kamailio(
        *(folder, "scscf.cfg", port),
        SELF=f"127.0.0.1:{port}",
        ECNAM=f"sip:{ecnam}",
        CALLEES=f"sip:127.0.0.1:{callee_port}",
        **defines,
    )


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serve(tmp_path_factory.mktemp("server")) as server:
        server.request("PUT", f"/v1/names/{ADA.number}", {"name": "Maple Dental"})
        yield server


@pytest.fixture
def provision(server):
    def provision(party, settings):
        assert server.request("PUT", f"/v1/subscribers/{party.number}", settings).status < 300

    yield provision
    for party in (ADA, BOB):
        server.request("DELETE", f"/v1/subscribers/{party.number}")


@pytest.fixture
def caller(tmp_path):
    return Sipp(tmp_path, "caller")


@pytest.fixture
def callee(tmp_path):
    return Sipp(tmp_path, "callee")


@pytest.fixture(params=["udp", "tcp"])
def port(request, tmp_path, server, callee):
    port, ecnam = free_port(), f"127.0.0.1:{server.sip_port};transport={request.param}"
    with scscf(tmp_path, port, ecnam, callee.port):
        yield port


def test_named_call_passes_twice_and_then_goes_on_without_us(server, port, caller, callee):
    def received(method):
        return metric(server, "ecnam_sip_requests_total", direction="in", method=method)

    byes = received("BYE")
    short_call(has={"From": '"Maple Dental"'}).play(caller, callee, port)

    invite = callee.first("INVITE")
    assert [f":{server.sip_port};" in via for via in invite.values("Via")].count(True) == 2
    assert invite.addresses("P-Asserted-Identity")[0].name == "Maple Dental"
    assert (invite.get("Route"), invite.get("P-Served-User")) == (None, None)
    assert received("BYE") == byes


@pytest.mark.parametrize("hangs_up", ["caller", "callee"])
def test_permanent_oir_hides_a_caller_who_did_not_ask(port, caller, callee, provision, hangs_up):
    provision(ADA, {"oir": {"mode": "permanent"}})
    long_call(hangs_up=hangs_up).play(caller, callee, port)
    assert callee.first("INVITE").from_.name == "Anonymous"
    assert ADA.traces_in(callee.seen) == []


def test_permanent_tir_hides_the_callee(port, caller, callee, provision):
    provision(BOB, {"tir": {"mode": "permanent"}})
    long_call(hangs_up="callee").play(caller, callee, port)
    assert BOB.traces_in(BOB.without_dialled_number(caller.seen)) == []


def test_override_callee_is_shown_a_restricted_caller(port, caller, callee, provision):
    provision(BOB, {"oip": {"override": True}})
    short_call("Privacy: id").play(caller, callee, port)
    [identity] = callee.first("INVITE").addresses("P-Asserted-Identity")
    assert (identity.name, identity.uri.subscriber) == ("Maple Dental", ADA.number)


def test_cancel_crosses_both_passes(port, caller, callee):
    cancelled_call("Privacy: id").play(caller, callee, port)
    assert ADA.traces_in(callee.seen) == []


def test_acr_refuses_a_caller_whom_the_first_pass_restricted(port, provision):
    provision(ADA, {"oir": {"mode": "permanent"}})
    provision(BOB, {"acr": True})
    with SocketPhone(port) as caller:
        invite = caller.call(None)
        caller.acknowledge_failure(invite, response := caller.take(433))
    assert response.from_.name == "Old Name"


@pytest.mark.parametrize(("answer", "result"), [(None, 408), (503, 500)])
def test_call_does_not_bypass_a_server_that_fails(tmp_path, answer, result):
    port = free_port()
    with (
        SocketPhone(port) as caller,
        SocketPhone(port) as failing,
        SocketPhone(port) as callee,
        scscf(tmp_path, port, failing.address, callee.port, ECNAM_WAIT_MS=4000 if answer else 200),
    ):
        caller.call(None)
        invite = failing.take("INVITE")
        if answer:
            failing.respond(invite, answer)
        caller.take(result)
        assert callee.take_all() == []

    own, resume = (hop.uri for hop in invite.addresses("Route"))
    assert (own.port, resume.port, resume.user[:4]) == (failing.port, port, "odi-")
    assert invite.get("P-Served-User") == f"<tel:{ADA.number}>;sescase=orig;regstate=reg"
