"""The short ways of reading give what the long ways give."""

import re
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sip_glue import address, headers
from sip_glue.address import Address
from sip_glue.errors import ParseError
from sip_glue.message import Entity
from sip_glue.parser import parse_any
from sip_glue.plain import read_plain

HEADERS = (
    "Via: SIP/2.0/UDP 127.0.0.2:5070;rport;branch=z9hG4bK1;keep, SIP/2.0/TCP a.invalid\r\n"
    'From: "Ada" <sip:+12025550143;cpc=ordinary@a.invalid:5060;user=phone>;tag=1\r\n'
    "t: Bob <tel:+13035550188;verstat=No-TN-Validation>\r\n"
    "Call-ID: c@a.invalid\r\nCSeq: 12 INVITE\r\nMax-Forwards: 70\r\n"
    "Route: <sip:127.0.0.1;lr>, <sip:odi@127.0.0.3:64999;lr>\r\nContent-Length:  2\r\n\r\nhi"
)
MESSAGES = [f"INVITE sip:bob@b.invalid SIP/2.0\r\n{HEADERS}", f"SIP/2.0 180 Ringing\r\n{HEADERS}"]
PIECES = [*'\r\n \t,;:<>"\\@?=%[]09é٣\0', "\r\n", "\r\n ", "", ";tag=2", ";branch=x", "\r\nf: x"]


@st.composite
def damaged(draw, texts):
    text = draw(st.sampled_from(texts))
    for _ in range(draw(st.integers(1, 2))):
        at = draw(st.sampled_from(range(len(text))))
        text = text[:at] + draw(st.sampled_from(PIECES)) + text[at + draw(st.integers(0, 2)) :]
    return text


def facts(message):
    return message.envelope, message.to_bytes(), message.layout.names


@pytest.mark.parametrize("text", MESSAGES)
def test_usual_messages_take_the_short_way(text):
    assert facts(read_plain(text.encode())) == facts(parse_any(text.encode()))


@pytest.mark.parametrize("text", MESSAGES)
def test_no_single_change_is_read_differently(text):
    for at in range(len(text)):
        for piece in PIECES:
            for cut in (0, 1):
                data = (text[:at] + piece + text[at + cut :]).encode()
                if message := read_plain(data):
                    assert facts(message) == facts(parse_any(data)), data


def read_address(text):
    try:
        return Address.parse.__wrapped__(text)
    except ParseError:
        return None


@settings(max_examples=600, derandomize=True, deadline=None)
@given(damaged(['"Ada" <sip:+1202;cpc=x@a.invalid:5060;user=phone>;tag=1', "<sip:a.invalid;lr>"]))
def test_an_address_is_read_the_same_either_way(text):
    with patch.object(address, "_PLAIN", re.compile("(?!)")):
        the_long_way = read_address(text)
    assert read_address(text) == the_long_way


def first_and_rest(line):
    entity = Entity(["x"], [line])
    first = entity.first("X")
    entity.replace_first("X", None)
    return first, entity.values("X"), "X" in entity


@pytest.mark.parametrize(
    "value", ["<sip:a,b@a.invalid;lr>, <sip:b.invalid>", "SIP/2.0/UDP a;branch=1,SIP/2.0/TCP b"]
)
def test_the_first_item_is_found_the_same_either_way(value):
    pieces = [piece for piece in PIECES if piece == "\r\n " or not set(piece) & set("\r\n")]
    for at in range(len(value) + 1):
        for line in (f"X: {value[:at]}{p}{rest}" for p in pieces for rest in (value[at:], "")):
            with patch.object(headers, "_PLAIN_FIRST", re.compile("(?!)")):
                the_long_way = first_and_rest(line)
            assert first_and_rest(line) == the_long_way, line
