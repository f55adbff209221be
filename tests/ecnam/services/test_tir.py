"""TIR (TS 24.608 §4.5.2.9, §4.6.7; TS 24.408 §4.5.2.9)."""

import pytest

from tests.support.carrier import PAI
from tests.support.phone import CALLEE_NUMBER, connect, exchange

PERMANENT = {"tir": {"mode": "permanent"}}
RESTRICTED = {"tir": {"default": "restricted"}}
IDENTITY = {PAI: '"Bo Chen" <tel:+13035550777>'}
OFFER = {"Supported": "timer, from-change"}
TARGET = f"<sip:{CALLEE_NUMBER}@h;cause=302>;index=1.1;mp=1"
DIVERTED = {"History-Info": ["<sip:+13035550100@h>;index=1", TARGET]}


@pytest.mark.parametrize(
    ("method", "status"),
    [("INVITE", 180), ("INVITE", 200), ("INVITE", 486), ("MESSAGE", 200), ("SUBSCRIBE", 200)],
)
@pytest.mark.parametrize(
    ("subscriber", "asked", "expected"),
    [
        pytest.param(PERMANENT, None, "id", id="permanent"),
        pytest.param(PERMANENT, "none", "id", id="permanent-removes-none"),
        pytest.param(RESTRICTED, None, "id", id="restricted-by-default"),
        pytest.param(RESTRICTED, "none", "none", id="default-lifted"),
        pytest.param({}, None, None, id="not-restricted"),
        pytest.param({}, "id", "id", id="asked-per-call"),
        pytest.param({"tir": {"mode": "off", "default": "restricted"}}, None, None, id="off"),
    ],
)
async def test_response_is_marked_and_keeps_pai(
    carrier, caller, callee, method, status, subscriber, asked, expected
):
    await carrier.start(callee=subscriber)
    caller.call(callee, method=method)
    callee.respond(callee.take(method), status, {**IDENTITY, "Privacy": asked})
    response = caller.take(status)
    assert (response.get("Privacy"), response.get(PAI)) == (expected, IDENTITY[PAI])


@pytest.mark.parametrize(
    ("subscriber", "offered"), [(PERMANENT, ["timer"]), (RESTRICTED, ["timer", "from-change"])]
)
async def test_restricted_callee_cannot_change_from(carrier, caller, callee, subscriber, offered):
    await carrier.start(callee=subscriber)
    outgoing, incoming, invite = connect(caller, callee, OFFER)
    update, _ = exchange(incoming, caller, "UPDATE", {"From": f"{IDENTITY[PAI]};tag=b1"})
    assert (invite.values("Supported"), update.get("From")) == (offered, outgoing.remote)


async def test_callees_own_requests_are_marked(carrier, caller, callee):
    await carrier.start(callee=PERMANENT)
    _, incoming, _ = connect(caller, callee)
    bye, _ = exchange(incoming, caller, "BYE", {**IDENTITY, "Privacy": "none"})
    assert (bye.get("Privacy"), PAI in bye) == ("id", False)


@pytest.mark.parametrize(("stay", "dialogs"), [(False, 0), (True, 1)])
async def test_we_stay_for_a_per_call_wish_only_by_setting(carrier, caller, callee, stay, dialogs):
    await carrier.start(tir={"stay_for_temporary": stay})
    _, incoming, _ = connect(caller, callee, answer_headers={"Privacy": "id"})
    assert carrier.stack.open_dialogs == dialogs
    assert (PAI in exchange(incoming, caller, "BYE", IDENTITY)[0]) != stay


async def test_towards_an_untrusted_network_the_identity_is_removed(carrier, caller, callee):
    await carrier.start(sip={"trust_domain": [callee.host]})
    caller.call(callee)
    secrets = {**IDENTITY, "Remote-Party-ID": IDENTITY[PAI], "Privacy": "id"}
    callee.respond(callee.take("INVITE"), 200, secrets)
    assert caller.take(200).get("Privacy") == "id"
    assert b"5550777" not in caller.seen


@pytest.mark.parametrize(
    ("claimed", "subscriber", "shown"),
    [
        ("tel:+13035550777", {}, f"sip:{CALLEE_NUMBER}@b.invalid;user=phone"),
        ("tel:+13035550777", {"aliases": ["3035550777"]}, "tel:+13035550777"),
        ("tel:+13035550777", {"no_screening": True}, "tel:+13035550777"),
    ],
)
async def test_callees_update_is_screened(carrier, caller, callee, claimed, subscriber, shown):
    await carrier.start(callee=subscriber, tir={"screen_update": True})
    _, incoming, _ = connect(caller, callee, OFFER)
    update, _ = exchange(incoming, caller, "UPDATE", {"From": f"<{claimed}>;tag=b1"})
    assert update.from_.uri.text == shown


@pytest.mark.parametrize(
    ("subscriber", "status", "privacy", "told"),
    [
        pytest.param(PERMANENT, 200, "none", False, id="permanent"),
        pytest.param({}, 180, None, False, id="temporary-not-yet-asked"),
        pytest.param({}, 180, "none", True, id="temporary-agreed"),
        pytest.param({}, 200, None, True, id="temporary-answered"),
        pytest.param({"tir": {"mode": "off"}}, 180, None, True, id="off"),
    ],
)
async def test_diverted_to_user_in_history_info(
    carrier, caller, callee, subscriber, status, privacy, told
):
    await carrier.start(callee=subscriber)
    caller.call(callee, {**DIVERTED, "To": "<sip:+13035550100@h>"})
    callee.respond(callee.take("INVITE"), status, {**DIVERTED, "Privacy": privacy})
    first, second = caller.take(status).values("History-Info")
    assert (first, second == TARGET) == (DIVERTED["History-Info"][0], told)


async def test_none_frees_only_its_own_response(carrier, caller, callee):
    await carrier.start(callee=RESTRICTED)
    caller.call(callee)
    invite = callee.take("INVITE")
    callee.respond(invite, 180, {"Privacy": "none"})
    callee.respond(invite, 200)
    assert [response.get("Privacy") for response in caller.inbox] == ["none", "id"]


async def test_diverted_to_number_leaves_the_reason_phrase_and_a_redirection(
    carrier, caller, callee
):
    await carrier.start(callee=PERMANENT)
    caller.call(callee, {"To": "<tel:+13035550100>"})
    response = callee.take("INVITE").make_response(302, tag="b", reason=f"{CALLEE_NUMBER} is away")
    response.add("Contact", f"<sip:vm@127.0.0.4;target={CALLEE_NUMBER};cause=486>")
    response.add("P-Called-Party-ID", f"<tel:{CALLEE_NUMBER}>")
    callee.send(response.to_bytes())
    assert caller.take(302).get("Contact") == "<sip:vm@127.0.0.4;cause=486>"
    assert b"5550188" not in caller.seen


async def test_redirection_keeps_the_number_that_was_dialled(carrier, caller, callee):
    await carrier.start(callee=PERMANENT)
    caller.call(callee, {"To": "<sip:3035550188@h>"})
    kept = {
        "Contact": f"<sip:{CALLEE_NUMBER}@127.0.0.4>",
        "Call-Info": "<sip:cc@127.0.0.4>;purpose=call-completion;m=BS",
    }
    callee.respond(callee.take("INVITE"), 302, kept)
    response = caller.take(302)
    assert {name: response.get(name) for name in kept} == kept


async def test_unrestricted_diverted_to_user_is_presented_after_both_sides(carrier, caller, callee):
    await carrier.start()
    route = "<sip:127.0.0.1;lr;orig>, <sip:127.0.0.1;lr>, <sip:127.0.0.3;lr>"
    caller.call(callee, {**DIVERTED, "Route": route})
    invite = callee.take("INVITE")
    callee.respond(invite, 180, DIVERTED)
    callee.respond(invite, 200, DIVERTED | IDENTITY)
    assert caller.inbox[-1].get(PAI) == IDENTITY[PAI]
