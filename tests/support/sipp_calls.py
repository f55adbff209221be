"""Whole calls for SIPp, each as the caller's steps and the callee's."""

from typing import NamedTuple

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
    """It rings and is answered, and the caller hangs up. The callee makes the `checks`."""
    return Script(
        [
            *(caller.invite(*headers, verstat=verstat), TRYING, expect(180, optional=True)),
            *(expect(200, routes=True), caller.request("ACK", 1)),
            *(caller.request("BYE", 2), expect(200)),
        ],
        [
            *(BOB.invited(**checks), BOB.answer(180), BOB.answer(200, body=BOB.sdp(), repeat=True)),
            *(expect("ACK"), expect("BYE"), BOB.ok()),
        ],
    )


def cancelled_call(*headers):
    routes = [header for header in headers if header.startswith("Route:")]
    reason = f'Reason: SIP;cause=487;text="{ADA.name} gave up"'
    return Script(
        [
            *(ADA.invite(*headers), TRYING, expect(180), ADA.cancel(*routes, reason)),
            *(expect(200), expect(487), ADA.ack_failure(*routes)),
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
        *(ADA.request("UPDATE", 3), expect(200, has={"CSeq": "UPDATE"})),
        *(expect(200, has={"CSeq": "1 INVITE"}), ADA.request("ACK", 1)),
        *(ADA.request("INVITE", 4, body=ADA.sdp("sendonly", 2)), TRYING),
        *(expect(200, has={"CSeq": "4 INVITE"}), ADA.request("ACK", 4)),
        *(expect("INVITE"), ADA.ok(ADA.sdp("inactive", 3)), expect("ACK")),
    ]
    callee = [
        *(BOB.invited(), BOB.answer(183, "Require: 100rel", "RSeq: 7", body=BOB.sdp())),
        *(expect("PRACK", has={"RAck": "7 1 INVITE"}), BOB.ok(), expect("UPDATE"), BOB.ok()),
        *(BOB.answer(200, repeat=True), expect("ACK")),
        *(expect("INVITE"), BOB.ok(BOB.sdp("recvonly", 2)), expect("ACK")),
        *(BOB.request("INVITE", 1, body=BOB.sdp("inactive", 3)), TRYING),
        *(expect(200), BOB.request("ACK", 1)),
    ]
    if hangs_up == "caller":
        return Script(
            [*caller, ADA.request("BYE", 5), expect(200)], [*callee, expect("BYE"), BOB.ok()]
        )
    return Script([*caller, expect("BYE"), ADA.ok()], [*callee, BOB.request("BYE", 2), expect(200)])
