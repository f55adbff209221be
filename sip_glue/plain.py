"""Reads a message that is written as nearly all are, with one pattern and few objects.

It accepts only what the full parser would, with the same result, and leaves the rest to it.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from operator import itemgetter
from typing import NamedTuple

from sip_glue.errors import ParseError
from sip_glue.layout import MAX_HEADER_COMMAS, MAX_HEADER_LINES, Layout, full_name
from sip_glue.message import Envelope, Request, Response
from sip_glue.syntax import TOKEN
from sip_glue.via import Via, read_sent_by

MAX_PLAIN_BYTES = 8192  # Of the head. It bounds what the cache of layouts can hold.
MAX_PLANS = 512

_NAME = re.compile(r"\n([^:]*+:?)")

_SAFE = r"!#-+\-./0-:=A-~"  # Printable, and none of " , ; < > ? @
_HOST = r"[\w.\-]{1,255}+(?>:(?:[1-5]\d{4}|6[0-4]\d{3}|\d{1,4})|)"
_URI = rf"(?:sip:(?>[{_SAFE};]*+@|){_HOST}(?>;[{_SAFE};]*+|)|tel:[{_SAFE};]++)"
_PARTY = rf'(?:"[^"\\\n]*+" ?+|[\w .]*+)<{_URI}>(?>;tag=({TOKEN})|)'
_VIA = rf"(SIP/2\.0/[A-Z]++ [\w.:\-]++)((?>;rport|);branch=({TOKEN})(?>;[{_SAFE};]*+|))(?>,.*+|)"
_COMMON = (
    rf"\n[^:]++: {_VIA}\n[^:]++: {_PARTY}\n[^:]++: {_PARTY}\n[^:]++: ([!-~]++)"
    rf"\n[^:]++: (\d{{1,9}}+) ({TOKEN})\n[^:]++: *+(\d{{1,5}}+)"
)
_ROUTES = rf"(?>(?:\n[^:]++: <{_URI}>(?>(?:, ?+<{_URI}>)*))*)"
_REQUEST = re.compile(rf"([A-Z]++) ({_URI}) SIP/2\.0{_COMMON}\n[^:]++: \d{{1,3}}+{_ROUTES}", re.A)
_RESPONSE = re.compile(rf"SIP/2\.0 ([1-6]\d\d) (.*+){_COMMON}", re.A)

_ONCE = ("From", "To", "Call-ID", "CSeq", "Content-Length")


class _Plan(NamedTuple):
    starts: tuple[str, ...]  # Of each line: nothing of the first, then each name as written.
    layout: Layout
    pick: Callable[[list[str]], tuple[str, ...]]  # The start line, and what needs a check.


# By a message's first letters and its count of lines. Checking a guess beats reading every name.
_last_plans: dict[tuple[str, int], _Plan] = {}


@lru_cache(maxsize=MAX_PLANS)
def _plan(is_response: bool, *written: str) -> _Plan | None:
    layout = Layout(map(full_name, written))
    once = [layout[name] for name in (_ONCE if is_response else (*_ONCE, "Max-Forwards"))]
    if len(written) > MAX_HEADER_LINES or not (all(layout.names) and layout["Via"]):
        return None
    if any(len(places) != 1 for places in once):
        return None
    checked = layout["Via"][0], *sum(once, ()), *(() if is_response else layout["Route"])
    return _Plan(("", *written), layout, itemgetter(0, *(index + 1 for index in checked)))


def _find_plan(head: str, kind: tuple[str, int]) -> _Plan | None:
    names = _NAME.findall(head)
    # A folded line has no name, and the pattern runs on into the next.
    plan = _plan(kind[0] == "SIP/", *names) if len(names) == kind[1] - 1 else None
    if plan:
        if len(_last_plans) >= MAX_PLANS:
            _last_plans.clear()
        _last_plans[kind] = plan
    return plan


def read_plain(data: bytes) -> Request | Response | None:
    raw_head, blank_line, body = data.partition(b"\r\n\r\n")
    if not blank_line or len(raw_head) > MAX_PLAIN_BYTES:
        return None
    head = raw_head.decode("utf-8", "surrogateescape")
    lines = head.split("\r\n")
    joined = "".join(lines)
    if "\r" in joined or "\n" in joined:
        return None
    kind = head[:4], len(lines)
    plan, is_response = _last_plans.get(kind), kind[0] == "SIP/"
    if not (plan and all(map(str.startswith, lines, plan.starts))):
        plan = _find_plan(head, kind)
    if plan is None or (len(head) > MAX_HEADER_COMMAS and head.count(",") > MAX_HEADER_COMMAS):
        return None
    _, layout, pick = plan
    match = (_RESPONSE if is_response else _REQUEST).fullmatch("\n".join(pick(lines)))
    if match is None:
        return None
    first, second, sent_by, params, branch, from_tag, to_tag, call_id, number, method, length = (
        match.groups()
    )
    if int(length) != len(body) or not (is_response or method == first):
        return None
    try:
        sent_by, host, port = read_sent_by(sent_by)
    except ParseError:
        return None
    del lines[0]
    message = (
        Response(int(first), second, layout, lines, body)
        if is_response
        else Request(first, second, layout, lines, body)
    )
    via = Via(sent_by, host, port, params, branch)
    message.envelope = Envelope(via, from_tag, to_tag, call_id, int(number), method)
    return message
