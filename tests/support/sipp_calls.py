"""Whole calls for SIPp, each as the caller's steps and the callee's.

The parties take turns, because a proxy with several workers may swap two messages sent together.
"""

import socket
from typing import NamedTuple

from tests.support.phone import compose
from tests.support.sipp_steps import ADA, BOB, TRYING, expect


class Script(NamedTuple):
    caller: list[str]
    callee: list[str]

    def play(self, caller, callee, port):
        with callee.answering(self.callee):
            caller.call(port, self.caller)


def route(*addresses):
    return "Route: " + ", ".join(f"<sip:{address};lr>" for address in addresses)


def short_call(*headers, caller=ADA, verstat=None, **checks):
    """The callee makes the `checks`, answers, and hangs up."""
    return Script(
        [
            *(caller.invite(*headers, verstat=verstat), TRYING, expect(200, routes=True)),
            *(caller.request("ACK", 1), expect("BYE"), caller.ok()),
        ],
        [
            *(BOB.invited(**checks), BOB.answer(200, body=BOB.sdp(), repeat=True)),
            *(expect("ACK"), BOB.request("BYE", 1), expect(200)),
        ],
    )


def cancelled_call(*headers):
    routes = [header for header in headers if header.startswith("Route:")]
    reason = f'Reason: SIP;cause=487;text="{ADA.name} gave up"'
    return Script(
        [
            *(ADA.invite(*headers), TRYING, expect(180), ADA.cancel(*routes, reason)),
            *(expect(200, optional=True), expect(487), ADA.ack_failure(*routes)),
        ],
        [
            *(BOB.invited(), BOB.answer(180), expect("CANCEL"), BOB.ok()),
            *(BOB.answer(487, repeat=True), expect("ACK")),
        ],
    )


def long_call(*headers, hangs_up):
    """A reliable 183, PRACK and UPDATE, a hold from each side, and a BYE from `hangs_up`."""
    caller = [
        *(ADA.invite("Supported: 100rel", *headers), TRYING),
        expect(183, has={"Require": "100rel"}, keep={"rseq": "RSeq"}, routes=True),
        *(ADA.request("PRACK", 2, "RAck: [$rseq] 1 INVITE"), expect(200, has={"CSeq": "PRACK"})),
        # The answers to the UPDATE and to the INVITE, in either order.
        *(ADA.request("UPDATE", 3), expect(200), expect(200), ADA.request("ACK", 1)),
    ]
    callee = [
        *(BOB.invited(), BOB.answer(183, "Require: 100rel", "RSeq: 7", body=BOB.sdp())),
        *(expect("PRACK", has={"RAck": "7 1 INVITE"}), BOB.ok(), expect("UPDATE"), BOB.ok()),
        *(BOB.answer(200, repeat=True), expect("ACK")),
    ]
    ada, bob = (ADA, caller), (BOB, callee)
    _reinvite(bob, ada, 2, "sendonly", "recvonly")
    _reinvite(ada, bob, 4, "sendonly", "inactive")
    if hangs_up == "caller":
        _reinvite(bob, ada, 5, "sendrecv", "sendonly")
        _hang_up(ada, bob)
    else:
        _hang_up(bob, ada)
    return Script(caller, callee)


def waiting_call(*headers, hangs_up):
    """Once answered it waits for `cue`. Then each side holds it, and `hangs_up` ends it."""
    caller = [ADA.invite(*headers), TRYING, expect(200, routes=True), ADA.request("ACK", 1)]
    callee = [BOB.invited(), BOB.answer(200, body=BOB.sdp(), repeat=True), expect("ACK")]
    caller.append(expect("OPTIONS"))
    callee.append(expect("ACK", optional=True))  # If the 200 had to be repeated.
    ada, bob = (ADA, caller), (BOB, callee)
    _reinvite(ada, bob, 2, "sendonly", "recvonly")
    _reinvite(bob, ada, 3, "inactive", "inactive")
    if hangs_up == "callee":
        _reinvite(ada, bob, 4, "sendrecv", "sendrecv")
    _hang_up(*((ada, bob) if hangs_up == "caller" else (bob, ada)))
    return Script(caller, callee)


def cue(caller):
    """Tell each `waiting_call` of this SIPp to go on."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for answer in {answer.call_id: answer for answer in caller.all(200)}.values():
            headers = {name: answer.get(name) for name in ("Via", "From", "To", "Call-ID")}
            data = compose("OPTIONS sip:127.0.0.1 SIP/2.0", {**headers, "CSeq": "1 OPTIONS"})
            sock.sendto(data, ("127.0.0.1", caller.port))


def _reinvite(sender, receiver, cseq, offer, answer):
    (one, ones_steps), (other, others_steps) = sender, receiver
    ones_steps += [one.request("INVITE", cseq, body=one.sdp(offer, cseq)), TRYING]
    ones_steps += [expect(200, has={"CSeq": f"{cseq} INVITE"}), one.request("ACK", cseq)]
    others_steps += [expect("INVITE"), other.ok(other.sdp(answer, cseq)), expect("ACK")]


def _hang_up(sender, receiver):
    (one, ones_steps), (other, others_steps) = sender, receiver
    ones_steps += [one.request("BYE", 6), expect(200, has={"CSeq": "BYE"})]
    others_steps += [expect("BYE"), other.ok()]
