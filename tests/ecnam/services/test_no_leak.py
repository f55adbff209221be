"""The first promise, as a property: a restricted identity is in no byte that the other party gets.

Each call crosses an originating and a terminating server. Both phones put their name and
numbers wherever a phone or a gateway might.
"""

import asyncio
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sip_glue.address import Address
from tests.support.carrier import ANONYMOUS, PAI, Carrier
from tests.support.phone import CALLEE_NUMBER, CALLER_NUMBER, SDP, Phone
from tests.support.wire import Wire

DIALLED = "+13035550100"  # Diverted to the callee, whose own number is therefore a secret.
ROUTE = "<sip:127.0.0.1;lr;orig>, <sip:127.0.0.6;lr>, <sip:odi@127.0.0.3;lr>"


class Person(NamedTuple):
    name: str
    number: str
    traces: tuple[bytes, ...]


ADA = Person("Zoë Quillfeather", CALLER_NUMBER, (b"2025550143", b"quillfeather", b"maple"))
BO = Person("Bo Thistlewood", CALLEE_NUMBER, (b"3035550188", b"thistlewood"))

modes = st.sampled_from(["off", "temporary", "permanent"])
defaults = st.sampled_from(["restricted", "not-restricted"])
presentation = st.fixed_dictionaries({"active": st.booleans()})
subscribers = st.fixed_dictionaries(
    {
        "ecnam": st.booleans(),
        "oip": presentation,
        "tip": presentation,
        "oir": st.fixed_dictionaries(
            {"mode": modes, "default": defaults, "restriction": st.sampled_from(["id", "header"])}
        ),
        "tir": st.fixed_dictionaries({"mode": modes, "default": defaults}),
    }
)
configurations = st.fixed_dictionaries(
    {
        "sip": st.fixed_dictionaries({"record_route": st.booleans()}),
        "oir": st.fixed_dictionaries(
            {"from_policy": st.sampled_from(["anonymise", "user"]), "screen_from": st.booleans()}
        ),
        "tir": st.fixed_dictionaries(
            {"screen_update": st.booleans(), "stay_for_temporary": st.booleans()}
        ),
        "ecnam": st.fixed_dictionaries({"received_name": st.sampled_from(["discard", "prefer"])}),
    }
)
privacies = st.sampled_from(
    [None, None, "none", "id", "user", "header", "ID", "header, id", "none;id", ["history", "user"]]
)


@st.composite
def addresses(draw, person):
    n = person.number
    name = draw(st.sampled_from([f'"{person.name}" ', f"{person.name} ", f'"{person.name}"\r\n ']))
    uri = draw(
        st.sampled_from(
            [
                f"tel:{n}",
                f"tel:+1-{n[2:5]}-{n[5:8]}-{n[8:]};verstat=TN-Validation-Passed",
                f"sip:{n};verstat=TN-Validation-Failed@x.invalid;user=phone",
                f"sip:{n[2:]}@x.invalid",
                f"sip:%2B{n[1:]}@x.invalid",
            ]
        )
    )
    return f"{name}<{uri}>"


@st.composite
def chatter(draw, person, phone):
    """Headers and a body, all of which give the sender away."""
    me, digits = draw(addresses(person)), person.number[2:]
    leaks = {
        "Remote-Party-ID": me,
        "P-Preferred-Identity": me,
        "Reply-To": me,
        "b": me,
        "s": person.name,
        "y": f"{digits}.b.c;info=<https://x.invalid>",
        "Call-Info": f"<https://x.invalid/{digits}.png>;purpose=icon",
        "User-Agent": f"Phone of {person.name}",
        "Warning": f'399 {digits} "x"',
        "X-Vendor": f"ani=({digits[:3]}) {digits[3:6]}-{digits[6:]}",
        "X-Display": person.name.upper(),
        "P-Charge-Info": me,
        "Reason": f'SIP;cause=200;text="{person.name}"',
    }
    headers = {name: leaks[name] for name in draw(st.sets(st.sampled_from(sorted(leaks))))}
    headers[PAI] = draw(st.sampled_from([me, [me, f"<sip:{person.number}@x.invalid>"]]))
    headers["Contact"] = f'"{person.name}" <sip:{digits}@{phone.host}>;+g.x="{digits}";video'
    sdp = SDP.replace("o=-", f"o={digits}").replace("s=-", f"s={person.name}")
    sdp += f"a=ssrc:1 cname:{digits}@x\r\n"
    body = draw(st.sampled_from(["", sdp, "multipart"]))
    if body == "multipart":
        headers["Content-Type"] = "multipart/mixed;boundary=b"
        body = (
            f"--b\r\nContent-Type: application/sdp\r\nContent-ID: <{digits}@x>\r\n\r\n{sdp}\r\n"
            f"--b\r\nContent-Type: application/x-who\r\n\r\n{person.name}\r\n--b--\r\n"
        )
    return headers, body


def asks(privacy):
    return any(word in str(privacy).lower() for word in ("id", "user", "header"))


def restricted(subscription, privacy):
    """Worked out from the specifications, apart from the code under test."""
    by_default = subscription["mode"] == "temporary" and subscription["default"] == "restricted"
    return (
        subscription["mode"] == "permanent" or asks(privacy) or (by_default and privacy != "none")
    )


def assert_unknown(person, phone):
    for _, _, data in phone.log:
        squeezed = data.lower().translate(None, b" -.()")
        assert not any(trace in squeezed for trace in person.traces), data.decode()


@pytest.fixture(scope="module")
def runner():
    with asyncio.Runner() as runner:
        yield runner


@settings(derandomize=True, max_examples=400, deadline=None)
@given(data=st.data())
def test_restricted_identity_is_in_no_byte(runner, tmp_path_factory, data):
    draw, wire = data.draw, Wire()
    ada, bo, configuration = draw(subscribers), draw(subscribers), draw(configurations)
    carrier = Carrier(wire, tmp_path_factory.getbasetemp() / "no-leak")
    runner.run(carrier.start(caller=ada, callee=bo, **configuration))
    try:
        carrier.add_server("127.0.0.6")
        caller, callee = Phone(wire, "127.0.0.2"), Phone(wire, "127.0.0.3")
        ada_asks, bo_asks = draw(privacies), draw(privacies)
        dialogs = set_up(draw, caller, callee, ada_asks, bo_asks)
        # A callee who asks per call, with no server in the dialog, is on their own from here.
        stays = restricted(bo["tir"], None) or (
            bo["tir"]["mode"] == "temporary" and configuration["tir"]["stay_for_temporary"]
        )
        guarded = stays or configuration["sip"]["record_route"]
        if restricted(bo["tir"], bo_asks):
            assert_unknown(BO, caller)
        if dialogs:
            talk(draw, *dialogs)
        if restricted(ada["oir"], ada_asks):
            assert_unknown(ADA, callee)
        if restricted(bo["tir"], bo_asks) and guarded:
            assert_unknown(BO, caller)
        wire.assert_all_forgotten()
    finally:
        runner.run(carrier.core.close())


def set_up(draw, caller, callee, ada_asks, bo_asks):
    method = draw(st.sampled_from(["INVITE", "INVITE", "INVITE", "MESSAGE", "SUBSCRIBE"]))
    headers, body = draw(chatter(ADA, caller))
    sender = draw(addresses(ADA) | st.just(ANONYMOUS))
    headers |= {
        "Route": ROUTE,
        "From": f"{sender};tag=t{CALLER_NUMBER[2:]}",
        "To": f"<tel:{DIALLED}>",
        "Call-ID": f"{CALLER_NUMBER}@127.0.0.2",
        "Via": f"{caller.via()}-{CALLER_NUMBER[2:]}",
        "Privacy": ada_asks,
        "Supported": "100rel, from-change",
    }
    sent = caller.call(callee, headers, body, method=method)
    request = callee.take(method)
    final = draw(st.sampled_from([200, 200, 200, 486, 487]))
    history = f"<tel:{DIALLED}>;index=1, <sip:{CALLEE_NUMBER}@x.invalid;cause=302>;index=1.1;mp=1"
    for status in (180, final) if method == "INVITE" else (final,):
        if status == 487 and method == "INVITE":
            caller.cancel(sent, f'SIP;text="{ADA.name}"')
            callee.respond(callee.take("CANCEL"), 200)
            caller.take(200)
        headers, body = draw(chatter(BO, callee))
        headers |= {"Privacy": bo_asks, "Supported": "from-change", "History-Info": history}
        callee.respond(request, status, headers, body)
        response = caller.take(status)
    if final != 200 or method == "MESSAGE":
        return None
    outgoing = caller.dialog_as_caller(response)
    if method == "INVITE":
        outgoing.send("ACK", *draw(chatter(ADA, caller)))
        callee.take("ACK")
    return method, (ADA, outgoing), (BO, callee.dialog_as_callee(request))


def talk(draw, initial, *parties):
    methods = ["INVITE", "UPDATE", "INFO", "MESSAGE"] if initial == "INVITE" else ["NOTIFY"]
    last = ["BYE"] if initial == "INVITE" else []
    for method in draw(st.lists(st.sampled_from([*methods, "REFER"]), max_size=3)) + last:
        (sender, dialog), (receiver, other) = draw(st.permutations(parties))
        headers, body = draw(chatter(sender, dialog.phone))
        if draw(st.booleans()):
            headers["From"] = f"{draw(addresses(sender))};tag={Address.parse(dialog.local).tag}"
        dialog.send(method, headers, body)
        other.phone.respond(other.phone.take(method), 200, *draw(chatter(receiver, other.phone)))
        dialog.phone.take(200)
