"""The flows of TS 24.616 annex A: SIPp calls SIPp through the real process."""

import json
import socket
import time
from datetime import datetime, timedelta

import pytest

from tests.support.background import until
from tests.support.mcid import MCID, mcid_request, mcid_response
from tests.support.phone import compose
from tests.support.process import serve
from tests.support.scrape import metric
from tests.support.sipp import Sipp
from tests.support.sipp_calls import Script, cancelled_call, route, short_call
from tests.support.sipp_steps import ADA, BOB, TRYING, Caller, expect

KEY = "only-for-reading-the-register"
MCID_TYPE = MCID["Content-Type"]
MULTIPART_TYPE = "multipart/mixed;boundary=part"
BYE_HOLD_S, SHORT_WAIT_S = 3, 2
TOML = f"""
    http.keys = [{{name = "desk", key = "{KEY}", scopes = ["admin", "mcid"]}}]
    mcid.request_identity = true
    mcid.bye_hold_s = {BYE_HOLD_S}
"""
AUTHORIZED = {"Authorization": f"Bearer {KEY}"}
ICID = "icid-of-this-call"
RESTRICTED = ("Privacy: id", f"P-Charging-Vector: icid-value={ICID}")


class Gateway(Caller):
    """It brings a call from the PSTN, and has not been told whose it is."""

    identity = "<sip:gateway@127.0.0.1>"
    headers = ("Contact: <sip:gateway@[local_ip]:[local_port];transport=[transport]>",)


GATEWAY = Gateway("-", "gateway")


class Line:
    """Bob's line with MCID in one mode, and the records made since it was set up."""

    def __init__(self, server, folder, mode, transport="udp"):
        self.server, self.own = server, f"127.0.0.1:{server.sip_port}"
        self.caller, self.callee = (Sipp(folder, name, transport) for name in ("caller", "callee"))
        self.route = route(self.own, self.callee.address)
        self._folder = folder
        path, fields = f"/v1/subscribers/{BOB.number}", {"mcid": {"mode": mode}}
        assert server.request("PUT", path, fields, AUTHORIZED).status < 300
        self.after = 0
        self.after = max((record["seq"] for record in self.records()), default=0)

    def play(self, script):
        script.play(self.caller, self.callee, self.server.sip_port)

    def records(self):
        # On a busy disk a record takes the way through the spool.
        spool = self.server.folder / "data" / "mcid-spool"
        until(lambda: not any(spool.glob("*.jsonl")), "the spool to be taken in")
        reply = self.server.request("GET", f"/v1/mcid/records?after={self.after}", None, AUTHORIZED)
        assert reply.status == 200
        return reply.json()["records"]

    def dial_trace_code(self, status):
        """Return all that Bob's phone got."""
        phone, bob = Sipp(self._folder, f"trace-{status}"), Caller(*BOB)
        hop, code = route(f"{self.own};orig"), "*57;phone-context=+1"
        steps = [bob.invite(hop, to=code), TRYING, expect(status), bob.ack_failure(hop, to=code)]
        phone.call(self.server.sip_port, steps)
        return phone.seen

    def assert_nothing_leaked(self, records, *, caller_was_asked=False):
        assert ADA.traces_in(self.callee.seen) == []
        assert b"mcid" not in self.callee.seen.lower()
        assert (b"mcid" in self.caller.seen.lower()) == caller_was_asked
        seen = (self.caller.seen + self.callee.seen).decode()
        own_fields = ("id", "call", "hash", "received_at", "invoked_at")
        assert [r[name] for r in records for name in own_fields if r[name] in seen] == []

    def assert_ada_alone_is_recorded(self, invocation):
        (record,) = self.records()
        expected = {
            "invocation": invocation,
            "subscriber": BOB.number,
            "caller": ADA.number,
            "request_uri": f"tel:{BOB.number}",
            "p_asserted_identity": [f'"{ADA.name}" <tel:{ADA.number}>'],
            "from": f"{ADA.identity};tag=caller1",
            "to": f"<tel:{BOB.number}>",
            "privacy": "id",
            "call_id": self.caller.first(200).call_id,
            "icid": ICID,
        }
        assert {name: record[name] for name in expected} == expected
        (contact,) = record["contact"]
        assert f"<sip:{ADA.number}@127.0.0.1:{self.caller.port};" in contact
        self.assert_nothing_leaked([record])
        return record


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    # T(O-ID) outlasts SIPp's patience, so its expiry cannot pass for an INFO response.
    toml = f"{TOML}mcid.identity_wait_s = 15"
    with serve(tmp_path_factory.mktemp("server"), toml, env={"TZ": "MST7"}) as server:
        yield server


@pytest.fixture
def temporary(server, tmp_path):
    return Line(server, tmp_path, "temporary")


def typed(step, content_type):
    """The steps take every body for SDP."""
    return step.replace("Content-Type: application/sdp", f"Content-Type: {content_type}", 1)


def with_sdp(mcid):
    return (
        f"--part\nContent-Type: application/sdp\n\n{BOB.sdp('sendonly', 2)}\n\n"
        f"--part\nContent-Type: {MCID_TYPE}\n\n{mcid}\n--part--"
    )


def answered_call(line):
    """A restricted call as far as its ACK. A test adds the rest."""
    return Script(
        [
            *(ADA.invite(line.route, *RESTRICTED), TRYING),
            *(expect(200, routes=True), ADA.request("ACK", 1)),
        ],
        [BOB.invited(), BOB.answer(200, body=BOB.sdp(), repeat=True), expect("ACK")],
    )


def callee_hangs_up(script):
    script.callee.extend([BOB.request("BYE", 9), expect(200, has={"CSeq": "BYE"})])
    script.caller.extend([expect("BYE"), ADA.ok()])
    return script


def reinvite(body, content_type, cseq=2, *, answer=""):
    return [
        *(typed(BOB.request("INVITE", cseq, body=body), content_type), TRYING),
        *(expect(200, has={"CSeq": f"{cseq} INVITE"}), BOB.request("ACK", cseq, body=answer)),
    ]


def call_without_identity(line, *after_the_request):
    """The callee rings at once, reliably, and answers when the caller has heard it."""
    caller = [
        *(GATEWAY.invite(line.route, "Supported: 100rel", "Privacy: id"), TRYING),
        expect(183, has={"Require": "100rel"}, keep={"rseq": "RSeq"}, routes=True),
        *(GATEWAY.request("PRACK", 2, "RAck: [$rseq] 1 INVITE"), expect(200)),
        *(expect("INFO"), GATEWAY.ok(), *after_the_request, expect(180, routes=True)),
        *(GATEWAY.request("PRACK", 4, "RAck: 7 1 INVITE"), expect(200, has={"CSeq": "PRACK"})),
        *(expect(200, has={"CSeq": "INVITE"}), GATEWAY.request("ACK", 1)),
        *(expect("BYE"), GATEWAY.ok()),
    ]
    callee = [
        *(BOB.invited(), BOB.answer(180, "Require: 100rel", "RSeq: 7"), expect("PRACK"), BOB.ok()),
        *(BOB.answer(200, body=BOB.sdp(), repeat=True), expect("ACK")),
        *(BOB.request("BYE", 1), expect(200)),
    ]
    return Script(caller, callee)


def assert_identity_was_asked_for(caller):
    progress, (info,) = caller.first(183), caller.all("INFO")
    assert (progress.body, info.from_.tag, info.media_type) == (b"", progress.to.tag, MCID_TYPE)
    assert b"<McidRequestIndicator>1</McidRequestIndicator>" in info.body


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_a1_permanent_mode_records_a_restricted_caller(server, tmp_path, transport):
    line, began = Line(server, tmp_path, "permanent", transport), time.time()
    line.play(short_call(line.route, *RESTRICTED, has={"From": "Anonymous"}))

    record = line.assert_ada_alone_is_recorded("permanent")
    received = datetime.fromisoformat(record["received_at"])
    assert received.utcoffset() == timedelta(hours=-7)
    assert began <= received.timestamp() <= time.time()
    assert json.loads(server.run("mcid", "list", "--json", "--after", line.after).stdout) == [
        record
    ]


def test_a2_missing_identity_is_asked_for_before_the_ringing(server, tmp_path):
    line = Line(server, tmp_path, "permanent")
    response = GATEWAY.request("INFO", 3, body=mcid_response(f"tel:{ADA.number}"))
    # A 180 that came during the pause would end the scenario.
    steps = ['<pause milliseconds="300"/>', typed(response, MCID_TYPE), expect(200)]
    line.play(call_without_identity(line, *steps))

    assert_identity_was_asked_for(line.caller)
    first, second = records = line.records()
    assert (first["caller"], first["identity_response"]) == (None, None)
    assert (second["call"], second["call_id"]) == (first["call"], line.caller.first(183).call_id)
    found = {"provided": True, "orig_party_identity": f"tel:{ADA.number}"}
    assert second["identity_response"].items() >= (found | {"orig_party_restricted": True}).items()
    line.assert_nothing_leaked(records, caller_was_asked=True)


def test_a2_ringing_goes_on_when_t_o_id_expires(tmp_path):
    with serve(tmp_path, f"{TOML}mcid.identity_wait_s = {SHORT_WAIT_S}") as server:
        line, began = Line(server, tmp_path, "permanent"), time.monotonic()
        line.play(call_without_identity(line))
        assert time.monotonic() - began >= SHORT_WAIT_S

        assert_identity_was_asked_for(line.caller)
        (record,) = line.records()
        assert record["call_id"] == line.caller.first(183).call_id
        assert (record["p_asserted_identity"], record["identity_response"]) == ([], None)
        line.assert_nothing_leaked([record], caller_was_asked=True)


def test_a3_reinvite_with_the_body_alone_never_reaches_the_caller(temporary):
    script = answered_call(temporary)
    script.callee.extend(reinvite(mcid_request(), MCID_TYPE, answer=BOB.sdp()))
    temporary.play(callee_hangs_up(script))

    temporary.assert_ada_alone_is_recorded("mcid_request")
    assert temporary.callee.first(200).body == temporary.callee.first("INVITE").body
    assert temporary.caller.all("INVITE") == temporary.caller.all("ACK") == []


def test_a3_reinvite_with_a_multipart_reaches_the_caller_as_sdp(temporary):
    script = answered_call(temporary)
    script.callee.extend(reinvite(with_sdp(mcid_request()), MULTIPART_TYPE))
    script.caller.extend([expect("INVITE"), ADA.ok(ADA.sdp("recvonly", 2)), expect("ACK")])
    temporary.play(callee_hangs_up(script))

    temporary.assert_ada_alone_is_recorded("mcid_request")
    offer = temporary.caller.first("INVITE")
    assert offer.media_type == "application/sdp"
    assert (offer.body[:5], offer.body[-12:]) == (b"v=0\r\n", b"a=sendonly\r\n")
    assert b"a=recvonly" in temporary.callee.first(200).body


def give_cue(party):
    """Let a scenario that waits for OPTIONS go on. The server knows nothing of it."""
    headers = {name: party.first("INVITE").get(name) for name in ("Via", "From", "To", "Call-ID")}
    cue = compose("OPTIONS sip:127.0.0.1 SIP/2.0", headers | {"CSeq": "1 OPTIONS"})
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.sendto(cue, ("127.0.0.1", party.port))


def test_a3_call_is_traced_while_the_callers_bye_is_held(server, temporary):
    caller, callee = answered_call(temporary)
    caller += [ADA.request("BYE", 2), expect(200, has={"CSeq": "BYE"})]
    callee += [expect("OPTIONS"), *reinvite(with_sdp(mcid_request()), MULTIPART_TYPE)]
    began = time.monotonic()
    with temporary.callee.answering([*callee, expect("BYE"), BOB.ok()]):
        temporary.caller.call(server.sip_port, caller)
        give_cue(temporary.callee)
    assert time.monotonic() - began >= BYE_HOLD_S

    temporary.assert_ada_alone_is_recorded("mcid_request")
    assert b"a=inactive" in temporary.callee.first(200).body
    until(lambda: metric(server, "ecnam_sip_dialogs") == 0, "the dialog to be freed")


@pytest.mark.parametrize(
    ("body", "content_type", "cause"),
    [
        pytest.param("<mcid><request>", MCID_TYPE, "not well-formed", id="alone"),
        pytest.param(with_sdp(mcid_request(2)), MULTIPART_TYPE, "with 0 or 1", id="multipart"),
    ],
)
def test_malformed_body_gets_400_and_the_call_lives(temporary, body, content_type, cause):
    script = answered_call(temporary)
    # The ACK of a failure belongs to the INVITE's transaction.
    own_via = "Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]"
    script.callee.extend(
        [
            *(typed(BOB.request("INVITE", 2, body=body), content_type), TRYING, expect(400)),
            BOB.request("ACK", 2).replace(own_via, "[last_Via:]"),
            *reinvite(BOB.sdp("sendonly", 2), "application/sdp", 3),
        ]
    )
    script.caller.extend([expect("INVITE"), ADA.ok(ADA.sdp("recvonly", 2)), expect("ACK")])
    temporary.play(callee_hangs_up(script))

    assert cause in temporary.callee.first(400).get("Warning")
    assert [invite.cseq[0] for invite in temporary.caller.all("INVITE")] == [3]
    assert temporary.records() == []
    assert (ADA.traces_in(temporary.callee.seen), b"mcid" in temporary.caller.seen) == ([], False)


@pytest.mark.parametrize("call", [short_call, cancelled_call], ids=["answered", "cancelled"])
def test_trace_code_after_the_call(temporary, call):
    temporary.play(call(temporary.route, *RESTRICTED))
    assert temporary.records() == []

    # Dialling twice makes one record.
    seen = temporary.dial_trace_code(603) + temporary.dial_trace_code(603)
    record = temporary.assert_ada_alone_is_recorded("trace_code")
    assert (ADA.traces_in(seen), record["call_id"].encode() in seen) == ([], False)


def test_trace_code_with_no_call_to_trace_is_answered_differently(tmp_path):
    with serve(tmp_path, TOML) as server:
        line = Line(server, tmp_path, "temporary")
        assert b"404 Nothing To Trace" in line.dial_trace_code(404)
        assert line.records() == []
