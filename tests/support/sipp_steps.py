"""Steps for SIPp scenarios. Both parties name themselves wherever a careless phone would."""

from typing import NamedTuple
from xml.sax.saxutils import quoteattr

from tests.support.phone import CALLEE_NUMBER, CALLER_NUMBER

_VIA = "Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]"


def send(*lines, body="", repeat=False):
    """With `repeat` it is sent again over UDP until the next step's message comes."""
    framing = ["Content-Type: application/sdp"] * bool(body) + ["Content-Length: [len]"]
    text = "\n".join([*filter(None, lines), *framing, "", body])
    retrans = ' retrans="500"' * repeat
    return f"<send{retrans}><![CDATA[\n{text}\n]]></send>\n"


def expect(what, *, has=None, lacks=(), keep=None, optional=False, routes=False):
    """Wait for a method or a status.

    `has` maps headers to the patterns that they must match, and nothing may match `lacks`.
    `keep` maps variables to the headers whose values they take. `routes` takes the route set.
    """
    checks = [
        f'regexp={quoteattr(pattern)} search_in="hdr" header="{header}:" check_it="true"'
        for header, pattern in (has or {}).items()
    ] + [f'regexp={quoteattr(text)} search_in="msg" check_it_inverse="true"' for text in lacks]
    actions = []  # Each variable is logged, since SIPp refuses one that is named only once.
    for name, header in (keep or {}).items():
        actions += [
            f'<ereg regexp="[^ ].*" search_in="hdr" header="{header}:" assign_to="{name}"/>',
            f'<log message="[${name}]"/>',
        ]
    if routes:  # SIPp's own [next_url] cannot read a Contact that has a display name.
        actions += [
            '<ereg regexp="sip:[^>]*" search_in="hdr" header="Contact:" assign_to="target"/>',
            '<log message="[$target]"/>',
        ]
    # Last, because a check that fails skips the actions after it.
    actions += [f'<ereg {check} assign_to="checked"/>' for check in checks]
    actions += ['<log message="[$checked]"/>'] * bool(checks)
    kind = "request" if isinstance(what, str) else "response"
    flags = ' optional="true"' * optional + ' rrs="true"' * routes
    action = f"<action>{''.join(actions)}</action>" * bool(actions)
    return f'<recv {kind}="{what}"{flags}>{action}</recv>\n'


TRYING = expect(100, optional=True)


class Party(NamedTuple):
    name: str
    number: str

    @property
    def identity(self):
        return f'"{self.name}" <sip:{self.number}@127.0.0.1;user=phone>'

    @property
    def traces(self):
        """What must be in no byte that a party gets from whom this one is hidden."""
        return [self.number[2:].encode(), *self.name.lower().encode().split()]

    def traces_in(self, data):
        return [trace for trace in self.traces if trace in data.lower()]

    @property
    def headers(self):
        return [
            f'Contact: "{self.name}" <sip:{self.number}@[local_ip]:[local_port]'
            ";transport=[transport]>",
            f'P-Asserted-Identity: "{self.name}" <tel:{self.number}>',
            f"User-Agent: The phone of {self.name}",
            f"X-Line: {self.number[2:]}",
        ]

    def sdp(self, direction="sendrecv", version=1):
        return (
            f"v=0\no={self.number} 1 {version} IN IP4 127.0.0.1\ns={self.name}\n"
            "c=IN IP4 127.0.0.1\nt=0 0\nm=audio [media_port] RTP/AVP 0\n"
            f"a=ssrc:1 cname:{self.number}@127.0.0.1\na={direction}"
        )


class Caller(Party):
    def invite(self, *headers, to=CALLEE_NUMBER, verstat=None):
        own, tel = self.headers, f"<tel:{self.number}"
        if verstat:
            own = [line.replace(tel, f"{tel};verstat={verstat}") for line in own]
        start = self._start("INVITE", f"tel:{to}", 1, f"<tel:{to}>")
        return send(*start, *own, *headers, body=self.sdp(), repeat=True)

    def cancel(self, *headers, to=CALLEE_NUMBER):
        """Like `ack_failure`, it follows a response to the INVITE, and reuses that Via."""
        start = self._start("CANCEL", f"tel:{to}", 1, f"<tel:{to}>", "[last_Via:]")
        return send(*start, *headers, repeat=True)

    def ack_failure(self, *headers, to=CALLEE_NUMBER):
        to_header = f"<tel:{to}>[peer_tag_param]"
        return send(*self._start("ACK", f"tel:{to}", 1, to_header, "[last_Via:]"), *headers)

    def request(self, method, cseq, *headers, body="", to=CALLEE_NUMBER):
        start = self._start(method, "[$target]", cseq, f"<tel:{to}>[peer_tag_param]")
        return send(*start, "[routes]", *self.headers, *headers, body=body, repeat=method != "ACK")

    def ok(self, body=""):
        echoed = [f"[last_{name}:]" for name in ("Via", "From", "To", "Call-ID", "CSeq")]
        return send("SIP/2.0 200 OK", *echoed, *self.headers, body=body)

    def _start(self, method, uri, cseq, to, via=_VIA):
        return [
            *(f"{method} {uri} SIP/2.0", via, "Max-Forwards: 70"),
            *(f"From: {self.identity};tag=caller[call_number]", f"To: {to}"),
            *("Call-ID: [call_id]", f"CSeq: {cseq} {method}"),
        ]


class Callee(Party):
    def invited(self, **checks):
        keep = {"caller": "From", "dialled": "To", "invite_cseq": "CSeq"}
        # [last_Via:] would be the PRACK's by the time that a late response is sent.
        path = (
            '<nop><action><assignstr assign_to="vias" value="[last_Via:]"/>'
            '<assignstr assign_to="record_routes" value="[last_Record-Route:]"/></action></nop>\n'
        )
        return expect("INVITE", keep=keep, routes=True, **checks) + path

    def answer(self, status, *headers, body="", repeat=False):
        """Respond to the first INVITE."""
        return send(
            *(f"SIP/2.0 {status} Scripted", "[$vias]", "[$record_routes]"),
            *("From: [$caller]", "To: [$dialled];tag=callee[call_number]"),
            *("Call-ID: [call_id]", "CSeq: [$invite_cseq]", *self.headers, *headers),
            body=body,
            repeat=repeat,
        )

    def request(self, method, cseq, *headers, body=""):
        return send(
            *(f"{method} [$target] SIP/2.0", _VIA, "Max-Forwards: 70", "[routes]"),
            *(f"From: {self.identity};tag=callee[call_number]", "To: [$caller]"),
            *("Call-ID: [call_id]", f"CSeq: {cseq} {method}", *self.headers, *headers),
            body=body,
            repeat=method != "ACK",
        )

    ok = Caller.ok

    def without_dialled_number(self, data):
        """Callers know what they dialled, and it stays in To, or in From when the callee sends."""
        for header in ("To", "From"):
            data = data.replace(f"\r\n{header}: <tel:{self.number}>".encode(), b"\r\n")
        return data


ADA = Caller("Adaeze Quill", CALLER_NUMBER)
BOB = Callee("Bobbin Wright", CALLEE_NUMBER)
