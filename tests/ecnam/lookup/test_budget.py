import asyncio
import sqlite3
from contextlib import closing
from datetime import date

import pytest

from connectors import CallerName, ConnectorError
from ecnam.lookup import ledger
from ecnam.storage.spending import SpendingStore

NAME = CallerName("Maple Dental")
DAY_S = 86_400


@pytest.fixture
def quick_sync(monkeypatch):
    monkeypatch.setattr(ledger, "SYNC_S", 0.002)


async def statuses(lookup, digits):
    return [(await lookup.find(f"+1202555010{digit}")).sources[0].status for digit in digits]


async def until(condition):
    for _ in range(5_000):
        if condition():
            return
        await asyncio.sleep(0.002)
    raise AssertionError("it never happened")


async def test_every_query_counts_but_no_cached_answer_and_midnight_renews(rig):
    source = rig.scripted("v", ConnectorError("it is down"), daily_budget=2, cache_ttl_s=DAY_S)
    lookup = rig.lookup(source)
    assert await statuses(lookup, "1") == ["error"]
    source.reply = NAME
    assert await statuses(lookup, "1121") == ["hit", "hit", "over_budget", "hit"]
    rig.now = DAY_S - 0.001
    assert await statuses(lookup, "2") == ["over_budget"]
    rig.now = DAY_S
    assert await statuses(lookup, "2") == ["hit"]
    assert rig.metric("source_budget_spent", source="v") == 1
    await rig.builder.close()
    store = SpendingStore(rig.database)
    assert [await store.spent(date(1970, 1, day)) for day in (1, 2)] == [{"v": 2}, {"v": 1}]


async def test_calls_at_once_do_not_overdraw(rig):
    source = rig.scripted("v", NAME, daily_budget=3)
    lookup = rig.lookup(source)
    await asyncio.gather(*(statuses(lookup, digit) for digit in "0123456789"))
    assert len(source.asked) == 3


async def test_a_restart_does_not_renew_it(rig):
    source = rig.scripted("v", NAME, daily_budget=2)
    for expected in ("hit", "hit", "over_budget"):
        lookup = rig.lookup(source)
        assert await statuses(lookup, "1") == [expected]
        await rig.builder.close()
    assert rig.metric("source_budget_spent", source="v") == 2


@pytest.mark.usefixtures("quick_sync")
async def test_processes_add_up_while_they_run(rig):
    first, second = (rig.lookup(rig.scripted("v", NAME, daily_budget=5)) for _ in range(2))
    await asyncio.gather(statuses(first, "12"), statuses(second, "345"))
    await until(lambda: first.health()[0].budget_spent == second.health()[0].budget_spent == 5)
    assert await statuses(first, "6") + await statuses(second, "6") == ["over_budget"] * 2
    rig.now += DAY_S
    await until(lambda: rig.metric("source_budget_spent", source="v") == 0)


@pytest.mark.usefixtures("quick_sync")
async def test_a_locked_database_holds_up_no_call_and_loses_no_count(rig):
    lookup = rig.lookup(rig.scripted("v", NAME))
    with closing(sqlite3.connect(rig.database.path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        assert await statuses(lookup, "1") == ["hit"]
        await asyncio.sleep(0.02)  # Its write is now waiting.
        assert await statuses(lookup, "23") == ["hit", "hit"]
    await rig.builder.close()
    assert await SpendingStore(rig.database).spent(date(1970, 1, 1)) == {"v": 3}


@pytest.mark.usefixtures("quick_sync")
async def test_a_broken_table_leaves_the_budget_in_force(rig, caplog):
    await rig.database.write(lambda db: db.execute("ALTER TABLE spending RENAME TO away"))
    lookup = rig.lookup(rig.scripted("v", NAME, daily_budget=2))
    assert await statuses(lookup, "12") == ["hit", "hit"]
    await until(lambda: "counted in memory only" in caplog.text)
    assert await statuses(lookup, "3") == ["over_budget"]
    await rig.database.write(lambda db: db.execute("ALTER TABLE away RENAME TO spending"))
    await rig.builder.close()
    assert await SpendingStore(rig.database).spent(date(1970, 1, 1)) == {"v": 2}
