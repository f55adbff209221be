"""Redirect mode: the result travels in a 302."""

import pytest

from connectors.base import CallerName
from tests.support.carrier import ANONYMOUS, ORIGINATING, PAI
from tests.support.phone import CALLER_NUMBER

REDIRECT = {"mode": "redirect"}
TEL = f"<tel:{CALLER_NUMBER}>"


@pytest.mark.parametrize(
    ("headers", "subscriber", "pai"),
    [
        pytest.param({}, {}, [f'"Maple Dental" {TEL}'], id="named"),
        pytest.param({PAI: None, "From": f"{TEL};tag=1"}, {}, [f'"Maple Dental" {TEL}'], id="from"),
        pytest.param(
            {PAI: "<tel:+12025550100>"}, {}, ['"Unavailable" <tel:+12025550100>'], id="no"
        ),
        pytest.param({}, {"oip": {"active": False}}, [], id="no-oip"),
        pytest.param(
            {"Privacy": "id"}, {"oip": {"override": True}}, [f'"Maple Dental" {TEL}'], id="override"
        ),
    ],
)
async def test_302_carries_the_name(carrier, caller, callee, headers, subscriber, pai):
    await carrier.start(sip=REDIRECT, callee=subscriber)
    sent = caller.call(callee, headers)
    response = caller.take(302)
    assert (response.get_all(PAI), "Privacy" in response) == (pai, False)
    assert (response.get("Contact"), response.get("From")) == (f"<{sent.uri}>", sent.get("From"))
    caller.acknowledge_failure(sent, response)
    assert callee.log == []


async def test_302_carries_call_info(carrier, caller, callee):
    entry = CallerName("Maple", {"logo": "https://cdn.example/m.png"})
    await carrier.start(sip=REDIRECT, names={CALLER_NUMBER: entry})
    caller.call(callee)
    assert caller.take(302).get_all("Call-Info") == ["<https://cdn.example/m.png>;purpose=icon"]


@pytest.mark.parametrize(
    ("headers", "subscribers"),
    [
        ({"Privacy": "id"}, {}),
        ({"Privacy": "user"}, {"callee": {"ecnam": False}}),
        ({"Privacy": "header"}, {"callee": {"oip": {"active": False}}}),
        (ORIGINATING, {"caller": {"oir": {"mode": "permanent"}}}),
    ],
)
async def test_restricted_call_gets_the_anonymous_identity(
    carrier, caller, callee, headers, subscribers
):
    await carrier.start(sip=REDIRECT, **subscribers)
    caller.call(callee, headers)
    response = caller.take(302)
    assert (response.get_all(PAI), response.get("Privacy")) == ([ANONYMOUS], "id")


async def test_acr_answers_instead(carrier, caller, callee):
    await carrier.start(sip=REDIRECT, callee={"acr": True})
    caller.call(callee, {"Privacy": "id"})
    caller.take(433)


async def test_next_hop_becomes_the_contact(carrier, caller, callee):
    await carrier.start(sip={**REDIRECT, "next_hop": "sip:127.0.0.3:5070;transport=tcp"})
    caller.call(callee, {"Route": None}, uri="sip:911@127.0.0.1")
    assert caller.take(302).get("Contact") == "<sip:911@127.0.0.3:5070;transport=tcp>"


async def test_override_holds_without_ecnam(carrier, caller, callee):
    await carrier.start(sip=REDIRECT, callee={"ecnam": False, "oip": {"override": True}})
    caller.call(callee, {"From": f"{ANONYMOUS};tag=1", "Privacy": "id"})
    assert caller.take(302).get_all(PAI) == [TEL]
