"""The calls that SIPp places: an S-CSCF hands the server a VoLTE call, and gets it back."""

from dataclasses import dataclass
from typing import Literal
from xml.sax.saxutils import quoteattr

# What the callee must find in From. The name has to be that of this very number.
RIGHT_NAME = r'"Line ([0-9]{10})[^"]*" *<sip:\+1\1@'
NO_NAME = r'"?Unavailable"? *<'
ANONYMOUS = r'"?Anonymous"? *<sip:anonymous@'
TALK_MS = 200

_CALLER = "<sip:[field0]@other.example.org;user=phone>"
_CALLED = "<sip:[called]@home.example.com;user=phone>"
_VIA = "Via: SIP/2.0/UDP 127.0.0.1:[local_port];branch=z9hG4bK-[pid]-[call_number]-"
_ROUTE = "Route: <sip:127.0.0.1:[remote_port];lr>, <sip:isc-[call_number]@[far_end];lr>"
_TARGET = "sip:[called]@[far_end];user=phone SIP/2.0"
_SDP = """Content-Type: application/sdp
Content-Length: [len]

v=0
o=ue 7 7 IN IP4 127.0.0.1
s=-
c=IN IP4 127.0.0.1
t=0 0
m=audio 49152 RTP/AVP 104 8 105
a=rtpmap:104 AMR-WB/16000
a=rtpmap:105 telephone-event/16000
a=ptime:20
a=sendrecv
"""
_NO_BODY = "Content-Length: 0\n\n"


@dataclass(frozen=True, kw_only=True)
class Call:
    shown: str = RIGHT_NAME
    private: bool = False
    ending: Literal["bye", "cancel", "never"] = "bye"
    called: str = "+17205550188"
    names_itself: bool = False  # For a run with no server between the two.


NAMED = Call()
PRIVATE = Call(shown=ANONYMOUS, private=True)


def _parties(method: str, *, cseq: int = 1, to_tag: str = "", name: str = "") -> str:
    return (
        f"Max-Forwards: 67\nFrom: {name}{_CALLER};tag=a[pid]x[call_number]\n"
        f"To: {_CALLED}{to_tag}\nCall-ID: [call_id]\nCSeq: {cseq} {method}\n"
    )


def invite(call: Call) -> str:
    return (
        f"INVITE {_TARGET}\n{_VIA}invite\n"
        "Via: SIP/2.0/UDP 127.0.0.1:[local_port];branch=z9hG4bK-border-[call_number]\n"
        f"{_ROUTE}\n"
        + _parties("INVITE", name='"[field1]" ' * call.names_itself)
        + "Privacy: id\n" * call.private
        + f"P-Asserted-Identity: {_CALLER}, <tel:[field0];verstat=TN-Validation-Passed>\n"
        "P-Served-User: <sip:[called]@home.example.com>;sescase=term;regstate=reg\n"
        "P-Asserted-Service: urn:urn-7:3gpp-service.ims.icsi.mmtel\n"
        "P-Charging-Vector: icid-value=bench.[pid].[call_number];orig-ioi=other.example.org\n"
        "Contact: <sip:ue-a@127.0.0.1:[local_port]>"
        ';+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel"\n'
        "Allow: ACK, BYE, CANCEL, INVITE, MESSAGE, NOTIFY, PRACK, UPDATE\n"
        "Supported: timer, 100rel, replaces\n"
        f"Session-Expires: 3600\n{_SDP}"
    )


def in_transaction(method: str, to_tag: str = "") -> str:
    """A CANCEL, or the ACK of a failure."""
    parties = _parties(method, to_tag=to_tag)
    return f"{method} {_TARGET}\n{_VIA}invite\n{_ROUTE}\n{parties}{_NO_BODY}"


def _in_dialog(method: str, cseq: int) -> str:
    parties = _parties(method, cseq=cseq, to_tag="[peer_tag_param]")
    return f"{method} [next_url] SIP/2.0\n{_VIA}{method}\n[routes]\n{parties}{_NO_BODY}"


def _response(status: str, rest: str = _NO_BODY, *, tag: bool = True, via: str = "") -> str:
    to_tag = ";tag=b[pid]x[call_number]" * tag
    copied = via or "[last_Via:]\n[last_CSeq:]"
    return f"SIP/2.0 {status}\n{copied}\n[last_From:]\n[last_To:]{to_tag}\n[last_Call-ID:]\n{rest}"


def _send(message: str, *, repeat: bool = False) -> str:
    attribute = ' retrans="500"' * repeat
    return f"<send{attribute}><![CDATA[\n{message}]]></send>"


def _scenario(steps: list[str]) -> str:
    return "\n".join(['<?xml version="1.0"?>', '<scenario name="bench">', *steps, "</scenario>\n"])


def caller(call: Call) -> str:
    steps = [_send(invite(call), repeat=True), '<recv response="100" optional="true"/>']
    if call.ending == "cancel":
        steps += [
            '<recv response="180"/>',
            _send(in_transaction("CANCEL"), repeat=True),
            '<recv response="200"/>',
            '<recv response="487"/>',
            _send(in_transaction("ACK", "[peer_tag_param]")),
        ]
        return _scenario(steps)
    steps += [
        '<recv response="180" optional="true"/>',
        '<recv response="200" rrs="true"/>',
        _send(_in_dialog("ACK", 1)),
    ]
    if call.ending == "bye":
        steps += [
            f'<pause milliseconds="{TALK_MS}"/>',
            _send(_in_dialog("BYE", 2), repeat=True),
            '<recv response="200"/>',
        ]
    return _scenario(steps)


def callee(call: Call) -> str:
    dialog = "[last_Record-Route:]\nContact: <sip:ue-b@127.0.0.1:[local_port]>\n"
    pattern = quoteattr(call.shown, {'"': "&quot;"})
    check = f'<ereg search_in="hdr" header="From:" regexp={pattern} check_it="true" assign_to="f"/>'
    steps = [
        f'<recv request="INVITE"><action>{check}</action></recv>',
        _send(_response("180 Ringing", dialog + _NO_BODY)),
    ]
    if call.ending == "cancel":
        # A CANCEL has only the top Via, so the 487 is given the caller's two anew.
        vias = "[last_Via:]\nVia: [$second]\nVia: [$third]\nCSeq: 1 INVITE"
        keep = "".join(
            f'<ereg search_in="hdr" header="Via:" occurrence="{n}" regexp="SIP.*" assign_to="{v}"/>'
            for n, v in ((2, "second"), (3, "third"))
        )
        steps[0] = f'<recv request="INVITE"><action>{check}{keep}</action></recv>'
        steps += [
            '<recv request="CANCEL"/>',
            _send(_response("200 OK")),
            _send(_response("487 Request Terminated", via=vias), repeat=True),
        ]
    else:
        steps.append(_send(_response("200 OK", dialog + _SDP), repeat=True))
    steps.append('<recv request="ACK"/>')
    if call.ending == "bye":
        steps += ['<recv request="BYE"/>', _send(_response("200 OK", tag=False))]
    return _scenario([*steps, '<Reference variables="f"/>'])
