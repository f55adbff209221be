"""Cycles are collected, though seldom the old ones; and a call makes none."""

import gc
import sys
import weakref

import pytest

from ecnam import garbage
from tests.support.phone import connect, exchange
from tests.support.wire import FakeClock


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
def clock():
    sweeper = garbage.Sweeper(clock := FakeClock())
    yield clock
    sweeper.stop()
    assert gc.isenabled()


def test_a_young_cycle_goes_at_once(clock):
    seen = weakref.ref(Cycle())
    clock.advance(2 * garbage.YOUNG_EVERY_S)
    assert seen() is None


def test_an_old_cycle_goes_once_memory_has_grown(clock):
    seen = weakref.ref(held := Cycle())
    clock.advance(1)
    del held
    clock.advance(2 * garbage.REVIEW_EVERY_S)
    assert seen() is not None
    ballast = [object() for _ in range(sys.getallocatedblocks())]
    clock.advance(garbage.REVIEW_EVERY_S + 1)
    assert (seen(), bool(ballast)) == (None, True)


@pytest.mark.usefixtures("clock")
@pytest.mark.parametrize("headers", [{}, {"Privacy": "id"}], ids=["proxied", "anchored"])
async def test_calls_leave_no_cycles(carrier, wire, caller, callee, headers):
    await carrier.start(sip={"record_route": True})
    gc.collect()
    exchange(connect(caller, callee, headers)[0], callee, "BYE")
    sent = caller.call(callee, headers)
    callee.respond(callee.take("INVITE"), 486)
    caller.acknowledge_failure(sent, caller.take(486))
    wire.clock.advance(100)
    assert (len(carrier.stack.transactions), gc.collect()) == (0, 0)
