"""Anonymous Communication Rejection (RFC 5079)."""

import pytest

from tests.support.carrier import ANONYMOUS, PAI
from tests.support.phone import CALLER_NUMBER


@pytest.mark.parametrize("method", ["INVITE", "MESSAGE"])
@pytest.mark.parametrize(
    "headers",
    [
        *({"Privacy": value} for value in ("id", "user", "header")),
        {"From": f"{ANONYMOUS};tag=1", PAI: None},
        {"From": "<sip:anonymous@a.invalid>;tag=1"},
        {"From": "anonymous <tel:+12025550100>;tag=1"},
    ],
)
async def test_anonymous_request_gets_433_before_oip_and_ecnam(
    carrier, caller, callee, headers, method
):
    await carrier.start(callee={"acr": True, "oip": {"override": True}})
    caller.call(callee, headers, method=method)
    assert caller.take(433).reason == "Anonymity Disallowed"
    assert (callee.log, carrier.lookups) == ([], 0)
    assert carrier.metric("service_invocations_total", service="acr") == 1


@pytest.mark.parametrize(
    "headers",
    [
        pytest.param({PAI: None}, id="no-pai"),
        pytest.param({PAI: f"<tel:{CALLER_NUMBER};verstat=TN-Validation-Failed>"}, id="failed"),
        pytest.param({"From": "<sip:unavailable@unknown.invalid>;tag=1", PAI: None}, id="unknown"),
        pytest.param({"Privacy": "none"}, id="none"),
    ],
)
async def test_what_is_not_anonymity(carrier, caller, callee, headers):
    await carrier.start(callee={"acr": True})
    caller.call(callee, headers)
    assert [request.method for request in callee.inbox] == ["INVITE"]


async def test_psap_callback_is_never_rejected_and_stays_private(carrier, caller, callee):
    await carrier.start(callee={"acr": True})
    caller.call(callee, {"Privacy": "id", "Priority": "psap-callback"})
    assert callee.take("INVITE").from_.name == "Anonymous"
