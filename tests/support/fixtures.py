"""The fixtures of every test that runs on the in-memory wire."""

import pytest

from tests.support.carrier import Carrier
from tests.support.phone import Phone
from tests.support.wire import Wire


@pytest.fixture
def wire():
    wire = Wire()
    yield wire
    wire.assert_all_forgotten()


@pytest.fixture
def caller(wire):
    return Phone(wire, "127.0.0.2")


@pytest.fixture
def callee(wire):
    return Phone(wire, "127.0.0.3")


@pytest.fixture
async def carrier(wire, tmp_path):
    carrier = Carrier(wire, tmp_path)
    yield carrier
    if carrier.core:
        await carrier.core.close()
