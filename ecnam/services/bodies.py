"""Removes a party's identity from a message body. The media addresses stay: we relay no media."""

import re
from functools import partial
from typing import Final

from ecnam.services.traces import Traces
from sip_glue.errors import ParseError
from sip_glue.message import Entity, Message, Request, decode, encode
from sip_glue.multipart import edit_leaves
from sip_glue.parser import parse_entity
from sip_glue.uri import is_address

MAX_SDP_LINES: Final = 1000

# These name or place their sender in a form that no search for text would find.
_NETWORK_TYPES: Final[tuple[str, ...]] = (
    "application/isup",
    "application/qsig",
    "application/vnd.etsi.mcid+xml",
)
_PERSONAL_TYPES: Final[tuple[str, ...]] = (
    "text/vcard",
    "text/x-vcard",
    "application/vcard+json",
    "application/passport",
)
_WRITTEN_TYPES: Final[tuple[str, ...]] = (
    "text/",
    "image/",
    "audio/",
    "video/",
    "application/vnd.3gpp.sms",
)
# Media would break without these, and a name such as "Opus" could turn up in them by chance.
_MEDIA_ATTRIBUTES: Final = frozenset(
    {"rtpmap", "fmtp", "ptime", "maxptime", "sendrecv", "sendonly", "recvonly", "inactive"}
    | {"crypto", "fingerprint", "setup", "ice-ufrag", "ice-pwd", "candidate", "mid", "group"}
    | {"curr", "des", "conf", "rtcp", "rtcp-fb", "rtcp-mux", "extmap", "accept-types"}
)
_CPIM_SENDER: Final = re.compile(rb"^From:.*?(?=\r?$)", re.IGNORECASE | re.MULTILINE)


def scrub_body(message: Message, traces: Traces, *, for_network: bool) -> None:
    """With `for_network`, parts that only the network reads are left for it."""
    is_text_message = isinstance(message, Request) and message.method == "MESSAGE"
    try:
        edit_leaves(message, partial(_scrub_part, message, traces, for_network, is_text_message))
    except ParseError:
        message.set_body(b"")  # What cannot be read cannot be cleared.


def _scrub_part(
    message: Message, traces: Traces, for_network: bool, is_text_message: bool, part: Entity
) -> bytes:
    kind, body = part.media_type, part.body
    is_location = kind == "application/pidf+xml" and b"geopriv" in body
    if kind in _NETWORK_TYPES or is_location:
        return body if for_network else b""
    if part is not message:
        part.remove_if(lambda key, value: key != "content-type" and traces.found_in(value))
    if is_text_message and kind.startswith(_WRITTEN_TYPES):
        return body  # What a person writes in a message is theirs to choose.
    if (part.get("Content-Encoding") or "identity").lower() != "identity":
        return b""
    if kind == "application/sdp":
        return encode(_scrub_sdp(decode(body), traces))
    if kind == "message/sipfrag":  # A transfer's progress needs the status line alone.
        return body.partition(b"\n")[0] + b"\n" if body.startswith(b"SIP/") else b""
    if kind == "message/cpim":
        return _scrub_cpim(body, traces)
    return b"" if kind in _PERSONAL_TYPES or traces.found_in(decode(body)) else body


def _scrub_sdp(sdp: str, traces: Traces) -> str:
    """RFC 5379 §4.2, as far as it can be done without a media relay."""
    if sdp.count("\n") > MAX_SDP_LINES:
        return ""
    lines = []
    for line in re.findall(r"[^\n]*\n|[^\n]+", sdp):
        text = line.rstrip("\r\n")
        if (scrubbed := _scrub_sdp_line(text, traces)) is not None:
            lines.append(scrubbed + line[len(text) :])
    return "".join(lines)


def _scrub_sdp_line(line: str, traces: Traces) -> str | None:
    kind, value = line[:2], line[2:]
    if kind in ("i=", "u=", "e=", "p="):
        return None
    if kind == "s=":
        return "s=-"
    if kind == "o=":
        # Counted from the end, because phones do put names with spaces first.
        *numbers, address = value.split()[-5:] or [""]
        if traces.found_in(value):
            numbers = ["0" if traces.number_in(field) else field for field in numbers]
            named = not is_address(address) and traces.found_in(address)
            address = "anonymous.invalid" if named else address
        return " ".join(["o=-", *numbers, address])
    if kind in ("v=", "c=", "t=", "m=", "b=") or value.partition(":")[0] in _MEDIA_ATTRIBUTES:
        return line
    if not traces.found_in(value):
        return line
    source, cname, _ = line.partition(" cname:")
    return f"{source} cname:anonymous" if cname and not traces.found_in(source) else None


def _scrub_cpim(body: bytes, traces: Traces) -> bytes:
    """RFC 3862: the envelope names the sender once more."""
    envelope, blank_line, content = body.partition(b"\r\n\r\n")
    written = parse_entity(content).media_type.startswith(_WRITTEN_TYPES)
    if not written and traces.found_in(decode(content)):
        return b""  # A delivery notice, for one, names its sender.
    envelope = _CPIM_SENDER.sub(b"From: <sip:anonymous@anonymous.invalid>", envelope)
    kept = [line for line in envelope.split(b"\r\n") if not traces.found_in(decode(line))]
    return b"\r\n".join(kept) + blank_line + content
