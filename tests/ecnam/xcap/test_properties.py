"""Drawn requests: none is a server error, and none breaks a promise."""

import asyncio
from contextlib import AsyncExitStack
from urllib.parse import quote

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from tests.ecnam.xcap.handset import (
    ADA,
    DOCUMENT,
    NAMESPACE,
    OIP,
    OIR,
    TIR,
    restriction,
    serve_xcap,
    simservs,
)

START = simservs('<a k="1" xmlns:p="urn:p"><a/><p:a p:k="2">text</p:a><a k="1"/></a>')


def pieces(*fragments):
    return st.lists(st.sampled_from(fragments) | st.text(max_size=2), max_size=6).map("".join)


noise = pieces(*"/[]@='\"*:&<()^0", "a", "p:", "&#0;", "xmlns", "namespace::*", "~~")
step = st.builds(
    "{}{}".format,
    st.sampled_from(["a", "a", "*", "p:a", OIP, OIR, TIR, "default-behaviour"]),
    st.sampled_from(["", "", "", "[1]", "[2]", "[3]", '[@k="1"]', '[1][@k="2"]']),
)
terminal = st.sampled_from(["@k", "@active", "@p:k", "@xmlns", "@xml:id", "@×", "namespace::*"])
selectors = st.builds(
    lambda steps, last: "/".join(["simservs", *steps, *last]),
    st.lists(step, max_size=2),
    st.lists(terminal | noise, max_size=1),
)
queries = st.just("xmlns(p=urn:p)") | st.builds(
    "xmlns(p={})".format, st.sampled_from([NAMESPACE, "http://www.w3.org/2000/xmlns/"]) | noise
)
bodies = st.one_of(
    st.sampled_from(["<a/>", '<a k="1"/>', '<a k="2"><a/></a>', "<p:a/>", "<default-behaviour/>"]),
    st.sampled_from(['"false"', '"1"', START, restriction(TIR, "true", "not-restricted")]),
    pieces(*"<>&\"'", "<a>", "</a>", "<a ", "/>", "xmlns=", "<!--", "<?xml ", "?>", "<!DOCTYPE a>"),
    st.binary(max_size=8),
)


@pytest.fixture
def served(tmp_path):
    """One server for all examples, on a loop that a synchronous test can drive."""
    stack = AsyncExitStack()
    with asyncio.Runner() as runner:
        phone = runner.run(stack.enter_async_context(serve_xcap(tmp_path)))
        runner.run(phone.store.put(ADA, {"tir": {"mode": "permanent"}}))
        yield runner, phone
        runner.run(stack.aclose())


@seed(4825)
@settings(max_examples=200, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(
    method=st.sampled_from(["PUT", "PUT", "GET", "DELETE"]),
    selector=selectors | noise | st.none(),
    query=queries,
    body=bodies,
)
def test_no_request_is_a_server_error(served, method, selector, query, body):
    runner, phone = served
    path = DOCUMENT if selector is None else f"{DOCUMENT}/~~/{quote(selector, '/@')}?{quote(query)}"

    async def check():
        start = await phone.put(DOCUMENT, START)
        reply = await phone.send(method, path, body)
        assert reply.status < 500
        if reply.outcome not in (200, 201):
            assert (await phone.get(DOCUMENT)).etag == start.etag
            return
        again = await phone.get(path)
        if method == "DELETE":
            assert again.status == 404
        else:
            assert (again.status, again.etag) == (200, reply.etag)
        assert (await phone.next_call()).tir.mode == "permanent"

    runner.run(check())
