"""The built-in connectors inside the wrapper: what opens the breaker, and what is cached."""

import json

import pytest

from connectors import CallerName
from tests.connectors.test_vendors import CREDENTIALS, twilio

NUMBER = "+12025550143"
NUMBERS = [f"+1202555015{n}" for n in range(7)]  # More than it takes to open the breaker.
JSON = {"name_field": "name"}
RATED = JSON | {"reputation_field": "spam", "private_field": "hide"}


def source(rig, kind):
    if kind == "http":
        return rig.source("a", **JSON)
    return {"name": "a", "type": kind, "base_url": rig.a.origin, **CREDENTIALS[kind]}


def sql(tmp_path, name):
    (tmp_path / "crm.db").touch()
    query = f"SELECT {name} AS name WHERE :number <> ''"
    return {"name": "crm", "type": "sql", "path": tmp_path / "crm.db", "query": query}


async def statuses(lookup, numbers=NUMBERS):
    return [(await lookup.find(number)).sources[0].status for number in numbers]


@pytest.mark.parametrize("status", [400, 422])
@pytest.mark.parametrize("kind", ["http", *CREDENTIALS])
async def test_refused_numbers_are_no_misses_and_leave_the_breaker_closed(rig, kind, status):
    rig.a.answer("No", status=status)
    assert await statuses(rig.lookup(source(rig, kind))) == ["error"] * 7


@pytest.mark.parametrize("body", [b'{"name": "Zo\xeb"}', '{"name": 311}', '{"spam": -1}'])
async def test_one_bad_record_leaves_the_breaker_closed(rig, body):
    rig.a.answer(body)
    assert await statuses(rig.lookup(rig.source("a", **RATED))) == ["error"] * 7


@pytest.mark.parametrize("name", ["x'eb'", "1.5", "hex(zeroblob(40000))"])
async def test_one_bad_row_leaves_the_breaker_closed(rig, tmp_path, name):
    assert await statuses(rig.lookup(sql(tmp_path, name))) == ["error"] * 7


async def test_a_caller_named_like_an_error_cannot_open_the_breaker(rig):
    rig.a.answer("TIMEOUT")
    lookup = rig.lookup("a")
    assert await statuses(lookup, [NUMBER] * 7) == ["error"] * 7
    assert await statuses(lookup) == ["error"] * 4 + ["breaker_open"] * 3


async def test_a_stored_name_is_never_an_error_text(rig, tmp_path):
    found = await rig.lookup(sql(tmp_path, "'Disabled Access'")).find(NUMBER)
    assert found.name == "Disabled Access"


@pytest.mark.parametrize(
    ("kind", "body", "status"),
    [
        ("ipqualityscore", {"success": False, "message": "Slow down"}, 400),
        ("twilio", twilio(code=60616), 200),
        ("http", {"error": "Slow down"}, 200),
        *((kind, {}, 503) for kind in CREDENTIALS),
    ],
)
async def test_retry_after_pauses_whatever_the_status(rig, kind, body, status):
    rig.a.answer(json.dumps(body), status=status, headers={"Retry-After": "30"})
    lookup = rig.lookup(source(rig, kind))
    for seconds, expected in [(0, "error"), (29, "paused"), (1, "error")]:
        rig.now += seconds
        assert await statuses(lookup, [NUMBER]) == [expected]


@pytest.mark.parametrize(
    ("body", "is_miss"),
    [
        ({"error": "s3cret is no key"}, False),
        ({"name": None, "errors": [{"code": 7}]}, False),
        ({"status": "ERROR", "message": "No credit"}, False),
        ({"error": "Number not found"}, True),
        ({"error": {"code": "NO_DATA"}}, True),
        ({"status": "error", "code": 404}, True),
        ({"name": None, "error": None, "errors": []}, True),
        ({"name": "", "error": "0"}, True),
    ],
)
async def test_an_error_in_json_is_not_cached_as_a_miss(rig, caplog, body, is_miss):
    rig.a.answer('{"name": "Ada Reed", "error": "beside a name"}')
    lookup = rig.lookup(rig.source("a", **JSON, cache_ttl_s=1))
    await lookup.find(NUMBER)
    rig.now += 1
    rig.a.answer(json.dumps(body))
    await lookup.find(NUMBER)
    await rig.settle()
    assert (await lookup.find(NUMBER)).name == (None if is_miss else "Ada Reed")
    assert await statuses(lookup) == ["miss" if is_miss else "error"] * 7
    assert "s3cret" not in caplog.text


async def test_private_outlives_a_bad_score_beside_it(rig):
    rig.a.answer('{"hide": true, "spam": "n/a"}')
    rig.b.answer("Ada Reed")
    found = await rig.lookup(rig.source("a", **RATED), "b").find(NUMBER)
    assert (found.private, found.name) == (True, None)


async def test_private_outlives_a_plugins_wrong_types(rig):
    entry = CallerName(7, None, private=True, reputation=95)
    found = await rig.lookup(rig.scripted("a", entry)).find(NUMBER)
    assert found.private


async def test_a_number_that_cannot_be_sent_spends_no_budget(rig):
    rig.a.answer("Ada Reed")
    lookup = rig.lookup(rig.source("a", url=rig.a.origin + "/{national}", daily_budget=1))
    assert await statuses(lookup, ["+33199001234", NUMBER]) == ["miss", "hit"]
