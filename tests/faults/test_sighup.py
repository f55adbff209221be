"""SIGHUP under SIPp load: all of the new settings or none, and no call is lost."""

import os
import signal

import pytest

from tests.support.background import until
from tests.support.load import under_load
from tests.support.name_source import held_source
from tests.support.process import serve
from tests.support.scrape import metric
from tests.support.sipp_calls import cue, short_call, waiting_call
from tests.support.sipp_steps import ADA
from tests.support.socket_phone import SocketPhone

each_size = pytest.mark.parametrize("workers", [1, 2])


def configuration(workers, text, *more):
    """A call shows both of these settings, so a mix of two files would be seen."""
    record_route = "true" if text == "Second" else "false"
    lines = (f'ecnam.unavailable_text = "{text}"', f"sip.record_route = {record_route}")
    return "\n".join((f"workers = {workers}", *lines, *more))


def reload(server, toml):
    """Return whether it was applied."""
    before = metric(server, "ecnam_config_reloads_total")
    server.config.write_text(toml)
    server.process.send_signal(signal.SIGHUP)
    until(lambda: metric(server, "ecnam_config_reloads_total") > before, "the reload")
    return bool(metric(server, "ecnam_config_last_reload_ok"))


def shown(server, number="+12025550177", **options):
    """Ask on many connections, so that every worker answers."""
    replies = (server.request("GET", f"/v1/cnam/{number}", **options) for _ in range(12))
    return {reply.body.decode() if reply.status == 200 else reply.status for reply in replies}


@each_size
def test_calls_see_the_old_file_or_the_new_and_never_a_bad_one(tmp_path, workers):
    bad_files = {
        "not valid TOML": configuration(workers, "Bad", "[sip"),
        "lookup.deadline_ms": configuration(workers, "Bad", "lookup.deadline_ms = 0"),
        "sip.t1_ms can change only with a restart": configuration(workers, "Bad", "sip.t1_ms = 99"),
    }
    with serve(tmp_path, configuration(workers, "First")) as server:
        port, private = server.sip_port, (waiting_call, "Privacy: id")
        with under_load(tmp_path, port, *private, calls=5, name="held", hangs_up="caller") as held:
            held.wait_for(5, "ACK")
            with under_load(tmp_path, port, short_call, calls=120, rate=40) as load:
                load.wait_for(10)
                for cause, toml in bad_files.items():
                    assert not reload(server, toml)
                    until(lambda cause=cause: cause in server.log, cause)
                assert reload(server, configuration(workers, "Second"))
            with under_load(tmp_path, port, short_call, calls=10, name="after") as after:
                cue(held.caller)

    def seen(calls):
        return {(each.from_.name, "Record-Route" in each) for each in calls.callee.all("INVITE")}

    assert {("First", False)} <= seen(load) <= {("First", False), ("Second", True)}
    assert seen(after) == {("Second", True)}
    assert not ADA.traces_in(held.callee.seen)
    assert "Reloaded. Changed: sip.record_route, ecnam.unavailable_text" in server.log


@each_size
def test_keys_trust_and_the_log_follow(tmp_path, workers):
    def with_key(key, *more):
        return configuration(workers, "X", f'http.keys = [{{name = "a", key = "{key}"}}]', *more)

    old, new = ({"Authorization": f"Bearer {key}"} for key in ("old-key-0123", "new-key-0123"))
    with serve(tmp_path, with_key("old-key-0123")) as server, SocketPhone(server.sip_port) as phone:
        phone.ping()
        more = ('sip.trusted = ["127.0.0.2"]', 'log.level = "debug"')
        assert reload(server, with_key("new-key-0123", *more))
        assert (shown(server, headers=old), shown(server, headers=new)) == ({401}, {""})
        phone.call(phone)
        phone.take(403)
        phone.send(b"not SIP\r\n\r\n")
        until(lambda: "A malformed message" in server.log, "a debug line")


def test_a_new_worker_has_the_settings_in_force_and_not_the_file(tmp_path):
    with serve(tmp_path, configuration(2, "First")) as server:
        entry = {"name": "Maple Dental"}
        assert server.request("PUT", "/v1/names/+12025550177", entry).status == 201
        assert reload(server, configuration(2, "Second", "ecnam.max_length = 5"))
        assert not reload(server, configuration(3, "Third"))
        for pid in server.workers.values():
            os.kill(pid, signal.SIGKILL)
        until(lambda: server.log.count(" serves") == 4, "new workers", 30)
        assert shown(server) == {"Maple"}


def test_a_source_is_added_while_the_server_runs(tmp_path):
    with held_source() as source, serve(tmp_path, "workers = 2") as server:
        source.released.set()
        table = f'[[sources]]\nname = "vendor"\ntype = "http"\nurl = "{source.url}"'
        assert reload(server, f"workers = 2\nlookup.deadline_ms = 5000\n{table}")
        assert shown(server) == {source.name}
