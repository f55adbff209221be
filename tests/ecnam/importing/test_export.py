import csv
import io

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from connectors.base import CallerName
from ecnam.importing.export import list_rows, name_rows
from ecnam.importing.lists import import_list
from ecnam.importing.report import ImportReport
from ecnam.storage.lists import ListEntry, ListStore
from ecnam.storage.names import NameStore, encode_entry

AWKWARD = (
    *("=cmd()", "+1 Taxi", "-x", "@home", "\t=cmd()", "a;=cmd()", "'=x", "'t Hooft", " padded "),
    *("NULL", "#N/A", "# x", 'json:"x"', "a\nb", 'a "b", c', "Zo\ufffd", "ZoÃ«", "Zoe\u0308"),
    *("x" * 1000, "\x1b[0m\0", "number", "2025550199", "Zoë", ""),
)
KEYS = ("+1202555*", "+4930123456", "+390212345678", "+10000000000", "+12025550143")


def as_csv(rows):
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def assert_nothing_runs(text):
    for separator in ",;":
        for cells in csv.reader(io.StringIO(text), delimiter=separator):
            for cell in cells:
                is_number = cell[1:12].isdigit()
                assert is_number or not cell.lstrip().startswith(("=", "+", "-", "@"))


async def test_names_come_back_exactly(load, database):
    store = NameStore(database)
    for n, text in enumerate(AWKWARD):
        await store.put(f"+1303555{n:04}", CallerName(text, {"address": text, "language": "en"}))
    for key in KEYS:
        await store.put(
            key, CallerName(None, {"organisation": "Acme", "logo": "https://a.example/"})
        )
    text = as_csv(name_rows(database, "US"))
    assert_nothing_runs(text)
    assert "+13035550000,'=cmd(),,'=cmd(),en,,," in text
    assert "'+4930123456," in text
    assert load(text, replace=True) == ImportReport(unchanged=len(AWKWARD) + len(KEYS))


@settings(
    suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None, max_examples=50
)
@given(st.text(min_size=1), st.text("=+'\";, #\\a\n"))
@example("=", "'")
@example("\0\uffff0", "a")
def test_any_text_comes_back(load, database, name, address):
    with database.transaction() as db:
        entry = encode_entry(CallerName(name, {"address": address}))
        db.execute("DELETE FROM names")
        db.execute("INSERT INTO names VALUES ('+12025550143', ?, ?)", entry)
    assert load(as_csv(name_rows(database, "US"))) == ImportReport(unchanged=1)


@pytest.mark.parametrize(("owner", "owners"), [(None, 3), ("+4930123456", 1)])
async def test_lists_come_back_exactly(job, database, owner, owners):
    store = ListStore(database)
    await store.put(ListEntry("+1900*", "", "allow"))
    for each in ("", "+4930123456", "sip:ben@example.com"):
        for n, note in enumerate((*AWKWARD, None)):
            await store.put(ListEntry(f"+1303555{n:04}", each, "block", note))
    text = as_csv(list_rows(database, "US", "block", owner))
    assert_nothing_runs(text)
    report = import_list(job(text, replace=True), database, "block")
    assert report == ImportReport(unchanged=owners * (len(AWKWARD) + 1))
