"""A real softphone takes whole calls from the real process, and says who is calling."""

import json
import sys
from pathlib import Path

import pytest

from tests.support.baresip import baresip
from tests.support.loopback_only import run_on_loopback_only
from tests.support.needs import program
from tests.support.phone import CALLER_NUMBER, SDP
from tests.support.process import serve
from tests.support.socket_phone import SocketPhone

NAME = "Zoë Bäckerei"
CALLS = {"named": {}, "restricted": {"Privacy": "id"}}


def take_calls(folder):
    with (
        serve(folder) as server,
        baresip(folder) as softphone,
        SocketPhone(server.sip_port) as caller,
    ):
        server.request("PUT", f"/v1/names/{CALLER_NUMBER}", {"name": NAME})
        for kind, headers in CALLS.items():
            caller.call(softphone, headers, SDP, uri=softphone.uri)
            caller.take(180)
            dialog = caller.dialog_as_caller(caller.take(200))
            dialog.send("ACK")
            event = softphone.wait_for("CALL_ESTABLISHED")
            dialog.send("BYE")
            caller.take(200)
            softphone.wait_for("CALL_CLOSED")
            (folder / f"{kind}.json").write_text(json.dumps(event))


@pytest.fixture(scope="module")
def shown(tmp_path_factory):
    program("baresip", "baresip-core")
    folder = tmp_path_factory.mktemp("softphone")
    run_on_loopback_only(__file__, folder)
    return {kind: json.loads((folder / f"{kind}.json").read_text()) for kind in CALLS}


def test_softphone_shows_the_name_that_was_looked_up(shown):
    assert shown["named"]["peerdisplayname"] == NAME
    assert CALLER_NUMBER in shown["named"]["peeruri"]


def test_softphone_shows_a_restricted_caller_as_anonymous(shown):
    assert shown["restricted"]["peerdisplayname"] == "Anonymous"
    assert shown["restricted"]["peeruri"] == "sip:anonymous@anonymous.invalid"


if __name__ == "__main__":
    take_calls(Path(sys.argv[1]))
