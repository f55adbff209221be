"""Kamailio as the border controller, with the real process in redirect mode beside it."""

from contextlib import contextmanager

import pytest

from tests.support.kamailio import kamailio
from tests.support.needs import free_port
from tests.support.process import serve
from tests.support.sipp import Sipp
from tests.support.sipp_calls import cancelled_call, long_call, short_call
from tests.support.sipp_steps import ADA, BOB
from tests.support.socket_phone import SocketPhone, refused_call

NAME = 'Zoë "Z" Reed, D.D.S.'
PAI = "P-Asserted-Identity"


def sbc(folder, port, ecnam, callee, **defines):
    addresses = {"ECNAM": f"sip:{ecnam}", "CALLEES": f"sip:{callee.address}"}
    return kamailio(folder, "sbc.cfg", port, MASK_KEY="for tests", **addresses, **defines)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serve(tmp_path_factory.mktemp("server"), 'sip.mode = "redirect"') as server:
        entry = {"name": NAME, "metadata": {"language": "en"}}
        assert server.request("PUT", f"/v1/names/{ADA.number}", entry).status < 300
        yield server


@pytest.fixture
def play(tmp_path, server):
    def play(script, transport="udp"):
        port, ecnam = free_port(), f"127.0.0.1:{server.sip_port};transport={transport}"
        caller, callee = Sipp(tmp_path, "caller", transport), Sipp(tmp_path, "callee", transport)
        with sbc(tmp_path, port, ecnam, callee, ECNAM_WAIT_MS=5000):
            script.play(caller, callee, port)
        return caller, callee

    return play


@contextmanager
def phones_around(folder, ecnam, wait_ms=5000):
    port = free_port()
    with (
        SocketPhone(port) as caller,
        SocketPhone(port) as callee,
        sbc(folder, port, ecnam, callee, ECNAM_WAIT_MS=wait_ms),
    ):
        yield caller, callee


@pytest.fixture
def phones(tmp_path, server):
    with phones_around(tmp_path, f"127.0.0.1:{server.sip_port}") as phones:
        yield phones
    server.request("DELETE", f"/v1/subscribers/{BOB.number}")


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_name_and_card_of_the_302_reach_the_callee(play, transport):
    caller, callee = play(short_call("Call-Info: <data:,forged>;purpose=jcard"), transport)

    invite = callee.first("INVITE")
    assert [address.name for address in (invite.from_, *invite.addresses(PAI))] == [NAME, NAME]
    [card] = invite.values("Call-Info")
    assert card.startswith("<data:application/")
    assert caller.first(200).from_.name == ADA.name


def test_failed_verification_is_labelled(play):
    _, callee = play(short_call(verstat="TN-Validation-Failed"))
    assert callee.first("INVITE").from_.name == "Suspected Spam"
    assert "Call-Info" in callee.first("INVITE")


def test_both_asserted_identities_are_named(phones):
    both = [f"<sip:{ADA.number}@127.0.0.1;user=phone>", f"<tel:{ADA.number}>"]
    invite = refused_call(*phones, {PAI: both})
    assert [(pai.name, f"<{pai.uri}>") for pai in invite.addresses(PAI)] == [
        (NAME, u) for u in both
    ]


@pytest.mark.parametrize(("hangs_up", "transport"), [("caller", "udp"), ("callee", "tcp")])
def test_restricted_caller_is_hidden_throughout(play, hangs_up, transport):
    caller, callee = play(long_call("Privacy: id", hangs_up=hangs_up), transport)

    invite, hold = callee.all("INVITE")
    assert (invite.from_.name, invite.get("Privacy")) == ("Anonymous", "id")
    assert ADA.traces_in(callee.seen) == []
    assert b"Reed" not in callee.seen
    assert hold.body.endswith(b"RTP/AVP 0\r\na=sendonly\r\n")
    assert {response.from_.name for response in caller.all(200)} == {ADA.name}


def test_cancel_of_a_restricted_call_names_nobody(play):
    _, callee = play(cancelled_call("Privacy: id"))
    assert ADA.traces_in(callee.seen) == []


def test_restricted_caller_is_hidden_in_compact_headers_and_other_bodies(phones):
    caller, callee = phones
    sdp = ADA.sdp().replace("[media_port]", "6000").replace("\n", "\r\n")
    body = (
        f"--b\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\ne={ADA.name}\r\n\r\n"
        f"--b\r\nContent-Type: application/isup\r\n\r\n{ADA.number}\r\n--b--\r\n"
    )
    headers = {
        **dict.fromkeys(["From", "Contact"]),
        "f": f"{ADA.identity};tag=1",
        "m": f'<sip:{ADA.number}@{caller.address}>;+sip.instance="<urn:x:{ADA.number}>"',
        "s": ADA.name,
        "Call-ID": f"{ADA.number}-1",
        "Privacy": "user",
        "Content-Type": "multipart/mixed;boundary=b",
    }
    invite = refused_call(caller, callee, headers, body)
    assert ADA.traces_in(callee.seen) == []
    assert (invite.media_type, b"\r\nm=audio 6000 " in invite.body) == ("application/sdp", True)


def test_433_goes_back_to_the_caller(server, phones):
    caller, callee = phones
    server.request("PUT", f"/v1/subscribers/{BOB.number}", {"acr": True})
    invite = caller.call(None, {"Privacy": "id"})
    caller.acknowledge_failure(invite, caller.take(433))
    assert refused_call(caller, callee).from_.name == NAME


def test_override_callee_is_shown_a_restricted_caller(server, phones):
    server.request("PUT", f"/v1/subscribers/{BOB.number}", {"oip": {"override": True}})
    invite = refused_call(*phones, {"Privacy": "id"})
    assert (invite.from_.name, invite.get("Privacy")) == (NAME, None)


@pytest.mark.parametrize("answer", [None, 100, 503], ids=["silent", "stalls", "overloaded"])
@pytest.mark.parametrize("privacy", [["none"], ["none", "ID"]], ids=["open", "restricted"])
def test_call_goes_on_safely_without_a_verdict(tmp_path, answer, privacy):
    with (
        SocketPhone(free_port()) as failing,
        phones_around(tmp_path, failing.address, wait_ms=200) as (caller, callee),
    ):
        caller.call(None, {"Privacy": privacy})
        asked = failing.take("INVITE")
        if answer:
            failing.respond(asked, answer)
        invite = callee.take("INVITE")
        callee.respond(invite, 200)
        caller.take(200)

    if "ID" in privacy:
        assert (invite.from_.name, ADA.traces_in(callee.seen)) == ("Anonymous", [])
    else:
        assert (invite.from_.name, invite.from_.uri.subscriber) == ("", ADA.number)
