import asyncio
from contextlib import asynccontextmanager

import dns.message
import dns.rcode
import dns.rrset
import pytest
from pydantic import ValidationError

from connectors.base import CallerName, NumberRejectedError
from connectors.enum import EnumOptions
from tests.connectors.asking import ask, connect, failure, look_up
from tests.support.dnsmasq import Dnsmasq, naptr

DOMAIN = "3.4.1.0.5.5.5.2.0.2.1.cnam.test"
ACME, PRIVATE, ZOE = CallerName("ACME"), CallerName(private=True), CallerName("Zoë")


def cnam(rest=";;charset=us-ascii,ACME", pattern="^.*$", **fields):
    return naptr(DOMAIN, f"!{pattern}!pstndata:cnam{rest}!", **fields)


def keys(*ports, suffix="cnam.test."):
    return {"suffix": suffix, "servers": [f"127.0.0.1:{port}" for port in ports]}


@pytest.fixture
def dnsmasq(tmp_path):
    return Dnsmasq(tmp_path)


@asynccontextmanager
async def faulty_server(answer):
    """For the faults that dnsmasq cannot be made to have. `answer` gives bytes, or nothing."""
    queries = []

    class Server(asyncio.DatagramProtocol):
        def datagram_received(self, data, address):
            queries.append(dns.message.from_wire(data))
            if reply := answer(queries):
                transport.sendto(reply, address)

    loop = asyncio.get_running_loop()
    transport, _ = await loop.create_datagram_endpoint(Server, local_addr=("127.0.0.1", 0))
    try:
        yield transport.get_extra_info("sockname")[1], queries
    finally:
        transport.close()


def reply(queries, code=dns.rcode.NOERROR, authority=()):
    response = dns.message.make_response(queries[-1])
    response.set_rcode(code)
    response.authority.extend(authority)
    return response.to_wire()


ANSWERS = {
    "the-drafts-form": (
        [cnam("/+12025550143;;charset=us-ascii,ACME%20PLUMBING")],
        CallerName("ACME PLUMBING"),
    ),
    "private": ([cnam(";;unavailable=p,Private")], PRIVATE),
    "private-in-capitals": ([cnam(";image/png;UNAVAILABLE=P,")], PRIVATE),
    "unavailable": ([cnam("/+12025550143;;unavailable=u,Unavailable")], None),
    "utf-8": ([cnam(";text/plain;charset=utf-8,Zo%C3%AB")], ZOE),
    "latin-1": ([cnam(";;charset=ISO-8859-1,Zo%EB")], ZOE),
    "unknown-charset": ([cnam(";;charset=utf8mb4,Zo%C3%AB")], ZOE),
    "raw-utf-8-called-ascii": ([cnam(";;charset=us-ascii,Zoë")], ZOE),
    "base64": ([cnam(";;charset=utf-8:base64,Wm/Dqw==")], ZOE),
    "base64-as-in-a-data-uri": ([cnam(";text/plain;base64,Wm/Dqw")], ZOE),
    "base64-alone": ([cnam(";base64,QUNNRQ==")], ACME),
    "stray-parameter": ([cnam(";;charset=us-ascii,foo=bar,ACME")], ACME),
    "comma-and-plus": ([cnam(";,RIVERA,A+B")], CallerName("RIVERA,A+B")),
    "escaped-delimiter": ([cnam(r";,Yes\!")], CallerName("Yes!")),
    "another-delimiter": ([naptr(DOMAIN, "#.*#pstndata:cnam;,ACME#i")], ACME),
    "back-reference": ([cnam(r";,Desk%20\1", r"^\+1202555([0-9]{4})$")], CallerName("Desk 0143")),
    "unescaped-plus": ([cnam(pattern="^+12025550143$")], ACME),
    "rule-for-other-numbers": ([cnam(";,Other", r"^\+44.*$", order=1), cnam()], ACME),
    "order-first": ([cnam(";,B", order=20, preference=1), cnam(), cnam(";,C", order=30)], ACME),
    "then-preference": ([cnam(";,B"), cnam(preference=5), cnam(";,C", preference=200)], ACME),
    "private-among-equals": ([cnam(), cnam(";;unavailable=p,Private"), cnam(";,B")], PRIVATE),
    "image-is-skipped": ([cnam(";image/gif:base64,R0lGODlh", order=1), cnam()], ACME),
    "image-alone": ([cnam(";image/gif:base64,R0lGODlh")], None),
    "other-service": ([naptr(DOMAIN, "!^.*$!sip:a@b.test!", order=1, service="E2U+sip")], None),
    "service-in-any-case": ([cnam(flags="U", service="e2u+PSTNDATA:CNAM")], ACME),
    "not-terminal": ([cnam(flags="")], None),
    "empty-name": ([cnam(";,%20")], None),
    "nxdomain": ([], None),
    "no-naptr": ([f"--txt-record={DOMAIN},ACME"], None),
}


@pytest.mark.parametrize(("records", "expected"), ANSWERS.values(), ids=ANSWERS)
async def test_answer(dnsmasq, records, expected):
    with dnsmasq.serving(*records):
        assert await ask("enum", **keys(dnsmasq.port)) == expected


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        pytest.param(cnam(pattern="^((.*)*)*9$"), "too complex", id="nested-repeats"),
        pytest.param(cnam(pattern=".*" * 100 + "9"), "too complex", id="many-repeats"),
        pytest.param(cnam(r";,\1"), "malformed", id="no-such-group"),
        pytest.param(cnam(pattern="[9-0]"), "malformed", id="bad-range"),
        pytest.param(cnam(";,ACME!!"), "malformed", id="unescaped-delimiter"),
        pytest.param(naptr(DOMAIN, ""), "malformed", id="no-regexp"),
        pytest.param(cnam(";;unavailable=p"), "pstndata:cnam URI", id="no-comma"),
        pytest.param(cnam(";;charset=utf-8,ACME%EB"), "encoding", id="wrong-charset"),
        pytest.param(cnam(";:base64,ACME*"), "encoding", id="bad-base64"),
    ],
)
async def test_unreadable_record_is_not_passed_over(dnsmasq, record, cause):
    with dnsmasq.serving(record, cnam(order=20)):
        error = await failure(ask("enum", **keys(dnsmasq.port)))
    assert cause in str(error)
    assert isinstance(error, NumberRejectedError)


async def test_truncated_answer_is_fetched_over_tcp(dnsmasq):
    bulk = [cnam(f";,{'x' * 200}", order=20 + n) for n in range(10)]
    with dnsmasq.serving(*bulk[:5], cnam(), *bulk[5:]):
        assert await ask("enum", **keys(dnsmasq.port)) == ACME
        assert dnsmasq.times_asked("NAPTR", DOMAIN) == 2
        capped = ask("enum", **keys(dnsmasq.port), max_bytes=1000)
        assert "larger than 1000" in str(await failure(capped))


async def test_too_many_records(dnsmasq):
    with dnsmasq.serving(*(cnam(order=n) for n in range(33))):
        assert "more than 32" in str(await failure(ask("enum", **keys(dnsmasq.port))))


async def test_refused(dnsmasq):
    with dnsmasq.serving():
        error = await failure(ask("enum", **keys(dnsmasq.port, suffix="other.invalid")))
    assert str(error) == "the DNS server answered REFUSED"


REFERRAL = [dns.rrset.from_text("cnam.test.", 60, "IN", "NS", "ns.test.")]


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        pytest.param(lambda asked: reply(asked, dns.rcode.SERVFAIL), "SERVFAIL", id="servfail"),
        pytest.param(lambda asked: reply(asked, authority=REFERRAL), "refers", id="referral"),
        pytest.param(lambda asked: reply(asked)[:20], "broken", id="cut-short"),
    ],
)
async def test_failing_server_is_asked_once_and_the_next_one_answers(dnsmasq, answer, cause):
    async with faulty_server(answer) as (port, queries):
        assert cause in str(await failure(ask("enum", **keys(port))))
        assert len(queries) == 1
        with dnsmasq.serving(cnam()):
            assert await ask("enum", **keys(port, dnsmasq.port)) == ACME


async def test_silent_server_delays_only_one_query(dnsmasq):
    with dnsmasq.serving(cnam()):
        async with (
            faulty_server(lambda _: None) as (port, queries),
            connect("enum", **keys(port, dnsmasq.port)) as connector,
        ):
            assert await look_up(connector, seconds=1.5) == ACME
            assert await look_up(connector) == ACME
    assert len(queries) == 1


async def test_lone_server_is_asked_twice_before_the_timeout():
    async with (
        faulty_server(lambda _: None) as (port, queries),
        connect("enum", **keys(port)) as connector,
    ):
        with pytest.raises(TimeoutError):
            await look_up(connector, seconds=0.6)
    assert len(queries) == 2


@pytest.mark.parametrize("server", ["127.0.0.1", "127.0.0.1:5353", "::1", "[::1]", "[::1]:5353"])
def test_server_spellings(server):
    assert EnumOptions(suffix="cnam.test", servers=[server]).servers == (server,)


@pytest.mark.parametrize(
    ("change", "fix"),
    [
        ({"servers": ["ns.test"]}, "IP address"),
        ({"servers": ["127.0.0.1:70000"]}, "IP address"),
        ({"servers": []}, "at least 1"),
        ({"suffix": "a..test"}, "domain name"),
        ({"suffix": "a." * 120}, "domain name"),
    ],
)
def test_bad_key(change, fix):
    with pytest.raises(ValidationError, match=fix):
        EnumOptions(**keys(53) | change)
