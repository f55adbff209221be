"""Labels, diversions and blocks in SIP, and what the fate of calls teaches."""

import pytest

from ecnam.storage.lists import OPERATOR, ListEntry
from tests.support.carrier import ANONYMOUS, PAI
from tests.support.phone import CALLEE_NUMBER, CALLER_NUMBER, Phone, connect, exchange

REDRESS = {"redress_url": "https://127.0.0.1/redress", "redress_tel": "+12025550100"}
NETWORK_BLOCKED = (
    'SIP;cause=603;text="v=analytics1;url=https://127.0.0.1/redress;tel=+12025550100";location=RLN'
)
LABEL = '<data:,>;purpose=info;type=fraud;confidence=85;origin="complaints, gateway attestation"'
GATEWAY = {PAI: f"<tel:{CALLER_NUMBER};verstat=TN-Validation-Passed>", "Attestation-Info": "C"}
VOICEMAIL = {"divert_at": 70, "divert_to": "sip:voicemail@127.0.0.4"}


async def start_with_complaints(carrier, **tables):
    await carrier.start(**tables)
    rows = [(CALLER_NUMBER, 2**40, "ftc", str(serial), "fraud") for serial in range(5)]
    await carrier.core.database.write(
        lambda db: db.executemany("INSERT INTO reports VALUES (?, ?, ?, ?, ?)", rows)
    )


def refusal(caller, callee, status, headers=None):
    invite = caller.call(callee, headers)
    response = caller.take(status)
    caller.acknowledge_failure(invite, response)
    assert not callee.inbox
    return response


def tally(carrier):
    [(_, found)] = carrier.core.assessor.top_callers(1)
    return found


async def test_label_goes_into_the_name_and_call_info(carrier, caller, callee):
    await start_with_complaints(carrier, ecnam={"warning_icon": "https://127.0.0.1/w.png"})
    forged = ["<data:,>;purpose=info;type=trusted", "<https://127.0.0.1/bank.png>;purpose=icon"]
    caller.call(callee, {**GATEWAY, "Call-Info": forged})
    invite = callee.take("INVITE")
    assert invite.from_.name == invite.addresses(PAI)[0].name == "Suspected Spam"
    assert invite.values("Call-Info") == [LABEL, "<https://127.0.0.1/w.png>;purpose=icon"]


async def test_restricted_caller_gets_the_warning_alone(carrier, caller, callee):
    await start_with_complaints(carrier)
    caller.call(callee, {**GATEWAY, "Privacy": "id"})
    invite = callee.take("INVITE")
    assert invite.get("From").startswith(ANONYMOUS)
    warning = '<data:,>;purpose=info;type=spam;confidence=80;origin="withheld"'
    assert invite.values("Call-Info") == [warning]
    assert CALLER_NUMBER[2:].encode() not in callee.seen


@pytest.mark.parametrize("override", [False, True])
async def test_journal_hides_a_private_caller(carrier, caller, callee, override):
    await start_with_complaints(carrier, callee={"oip": {"override": override}})
    caller.call(callee, {"Privacy": "id"})
    [entry] = carrier.core.assessor.journal.flagged
    assert (entry.caller, entry.callee, entry.display_name) == (None, CALLEE_NUMBER, "Anonymous")
    assert [reason.code for reason in entry.risk.reasons] == ["withheld"]
    assert carrier.core.assessor.top_callers(1) == []


@pytest.mark.parametrize("mode", ["proxy", "redirect"])
async def test_analytics_block_names_the_redress(carrier, caller, callee, mode):
    await start_with_complaints(carrier, analytics={"block_at": 80, **REDRESS}, sip={"mode": mode})
    response = refusal(caller, callee, 603)
    assert (response.reason, response.get("Reason")) == ("Network Blocked", NETWORK_BLOCKED)


@pytest.mark.parametrize(
    ("owner", "policy", "settings", "expected"),
    [
        pytest.param(OPERATOR, {}, {}, "Decline", id="no-contact"),
        pytest.param(OPERATOR, REDRESS, {}, "Network Blocked", id="operator"),
        pytest.param(CALLEE_NUMBER, REDRESS, {}, "Decline", id="the-callees-own-wish"),
        pytest.param(OPERATOR, {}, {"ecnam": False}, "Decline", id="callee-without-ecnam"),
        pytest.param(OPERATOR, {}, {"oip": {"active": False}}, "Decline", id="callee-without-oip"),
    ],
)
async def test_block_list(carrier, caller, callee, owner, policy, settings, expected):
    await carrier.start(analytics=policy, callee=settings)
    await carrier.core.lists.put(ListEntry(CALLER_NUMBER, owner, "block"))
    response = refusal(caller, callee, 603)
    assert (response.reason, "Reason" in response) == (expected, expected == "Network Blocked")


async def test_callee_without_ecnam_gets_no_label(carrier, caller, callee):
    await start_with_complaints(carrier, callee={"ecnam": False})
    caller.call(callee)
    invite = callee.take("INVITE")
    assert (invite.from_.name, invite.get("Call-Info")) == ("Old Name", None)
    assert carrier.metric("risk_actions_total", action="label") == 0


@pytest.mark.parametrize(
    ("headers", "uri"),
    [({"Priority": "psap-callback"}, None), ({}, "urn:service:sos"), ({}, "sip:911@b.invalid")],
)
async def test_emergency_is_never_blocked_or_labelled(carrier, caller, callee, headers, uri):
    await start_with_complaints(carrier)
    await carrier.core.lists.put(ListEntry(CALLER_NUMBER, OPERATOR, "dno"))
    caller.call(callee, headers, uri=uri)
    invite = callee.take("INVITE")
    assert (invite.from_.name, invite.get("Call-Info")) == ("Old Name", None)


async def test_divert_says_whom_the_call_was_for_and_happens_once(carrier, wire, caller, callee):
    await start_with_complaints(carrier, analytics=VOICEMAIL)
    voicemail = Phone(wire, "127.0.0.4")
    caller.call(callee, {"Route": None})
    invite = voicemail.take("INVITE")
    target = f"sip:{CALLEE_NUMBER}%40b.invalid%3Buser%3Dphone"
    assert invite.uri == f"sip:voicemail@127.0.0.4;target={target};cause=302"
    diversion = f"<sip:{CALLEE_NUMBER}@b.invalid;user=phone>;reason=unconditional"
    assert (invite.values("Diversion"), invite.from_.name) == ([diversion], "Suspected Spam")
    caller.call(callee, {"Route": None, "Diversion": diversion}, uri=invite.uri)
    again = voicemail.take("INVITE")
    assert (again.uri, again.values("Diversion")) == (invite.uri, [diversion])


async def test_divert_in_redirect_mode(carrier, caller, callee):
    sip = {"mode": "redirect", "next_hop": "sip:127.0.0.3"}
    await start_with_complaints(carrier, analytics=VOICEMAIL, sip=sip)
    assert refusal(caller, callee, 302).get("Contact").startswith("<sip:voicemail@127.0.0.4;")


async def test_shadow_mode_leaves_the_call_alone(carrier, caller, callee):
    await start_with_complaints(carrier, analytics={"shadow": True, "block_at": 80, **REDRESS})
    caller.call(callee)
    invite = callee.take("INVITE")
    assert (invite.from_.name, invite.get("Call-Info")) == ("Maple Dental", None)
    assert carrier.metric("risk_shadow_actions_total", action="block") == 1


@pytest.mark.parametrize(
    ("status", "expected"),
    [
        (200, {"answered"}),
        (486, {"unanswered"}),
        (404, {"unanswered", "dead"}),
        (607, {"unanswered", "unwanted"}),
        pytest.param(503, set(), id="the-networks-fault"),
        pytest.param(408, set(), id="never-rang"),
    ],
)
async def test_how_a_call_ends_is_counted(carrier, caller, callee, status, expected):
    await carrier.start()
    caller.call(callee)
    callee.respond(callee.take("INVITE"), status)
    found = tally(carrier)
    fates = ("answered", "unanswered", "dead", "one_ring", "unwanted")
    assert ({fate for fate in fates if getattr(found, fate)}, found.followed) == (expected, 1)


@pytest.mark.parametrize(
    ("rings_s", "reason", "expected"),
    [(2, None, (1, 1)), (20, None, (1, 0)), (2, 'SIP;cause=200;text="Elsewhere"', (0, 0))],
)
async def test_one_ring(carrier, wire, caller, callee, rings_s, reason, expected):
    await carrier.start()
    sent, invite = caller.call(callee), callee.take("INVITE")
    callee.respond(invite, 100)
    wire.clock.advance(5)  # Paging is not ringing.
    callee.respond(invite, 180)
    wire.clock.advance(rings_s)
    caller.cancel(sent, reason)
    callee.respond(callee.take("CANCEL"), 200)
    callee.respond(invite, 487)
    assert (tally(carrier).unanswered, tally(carrier).one_ring) == expected


@pytest.mark.parametrize(
    ("talk_s", "by_callee", "expected"), [(2, True, (1, 1)), (60, True, (0, 1)), (2, False, (1, 0))]
)
async def test_short_call_and_607_in_bye(
    carrier, wire, caller, callee, talk_s, by_callee, expected
):
    await carrier.start(sip={"record_route": True})
    outgoing, incoming, _ = connect(caller, callee)
    wire.clock.advance(talk_s)
    dialog, peer = (incoming, caller) if by_callee else (outgoing, callee)
    exchange(dialog, peer, "BYE", {"Reason": 'SIP;cause=607;text="Unwanted"'})
    assert (tally(carrier).short, tally(carrier).unwanted) == expected


async def test_a_trace_counts_and_permanent_registration_does_not(carrier, wire, caller, callee):
    await carrier.start(callee={"mcid": {"mode": "permanent"}})
    caller.call(callee)
    await carrier.until(lambda: callee.inbox)
    callee.respond(callee.take("INVITE"), 200)
    assert tally(carrier).unwanted == 0
    served = {"P-Served-User": f"<tel:{CALLEE_NUMBER}>;sescase=orig", PAI: f"<tel:{CALLEE_NUMBER}>"}
    callee.call(caller, served, uri="sip:*57@h")
    await carrier.settle()
    assert tally(carrier).unwanted == 1


async def test_a_forwarded_call_is_not_the_callers_doing(carrier, caller, callee):
    await carrier.start()
    caller.call(callee, {"Diversion": "<tel:+13035550100>;reason=no-answer"})
    assert carrier.core.assessor.top_callers(1) == []
