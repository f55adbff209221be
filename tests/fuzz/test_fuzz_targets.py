"""The fuzzer's properties on a fixed series of damaged inputs, and on what it has found."""

from importlib import import_module

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

from fuzz import TARGETS, calls, imports

EXAMPLES = {"calls": 250, "imports": 250}

FOUND = [
    pytest.param("uris", b'<sip:a@b>;x="', id="tag-after-unclosed-quote"),
    pytest.param("uris", b'SIP/2.0/UDP a;branch=1"', id="via-with-unclosed-quote"),
    pytest.param("calls", calls.SEEDS[0].replace(b"188@", b"188\xb5@"), id="latin-1-user"),
]


@st.composite
def damaged(draw, target):
    data, chance = draw(st.sampled_from(target.SEEDS)), draw(st.randoms(use_true_random=False))
    for filler in draw(st.lists(st.sampled_from(target.WORDS) | st.binary(max_size=3), max_size=4)):
        start = chance.randrange(len(data) + 1)
        data = data[:start] + filler + data[start + chance.choice([0, 0, 1, 4, 30]) :]
    return data


@pytest.mark.parametrize("name", TARGETS)
def test_damaged_input_breaks_no_property(name, tmp_path):
    target = import_module(f"fuzz.{name}")
    with target.opened(tmp_path) as check:

        @seed(3261)
        @settings(
            max_examples=EXAMPLES.get(name, 600),
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
        )
        @given(damaged(target))
        def holds(data):
            check(data)

        holds()


@pytest.mark.parametrize(("name", "data"), FOUND)
def test_input_that_the_fuzzer_found(name, data, tmp_path):
    with import_module(f"fuzz.{name}").opened(tmp_path) as check:
        check(data)


def test_seed_calls_reach_their_end(tmp_path):
    with calls.opened(tmp_path) as check:
        for script in calls.SEEDS:
            parties = check(script)
            if calls.SET_UPS[script[0] % len(calls.SET_UPS)].get("sip") == {"mode": "redirect"}:
                assert parties[b"caller"].got[1].startswith((b"SIP/2.0 302", b"SIP/2.0 433"))
            else:
                assert any(data.startswith(b"BYE") for data in parties[b"callee"].got), script


def test_seed_files_are_imported_whole(tmp_path):
    with imports.opened(tmp_path) as check:
        for file in imports.SEEDS:
            report = check(file)
            assert report, file
            assert (report.added > 0, report.problems) == (True, []), file
