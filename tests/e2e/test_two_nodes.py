"""Two servers that share Redis act as one."""

from redis import Redis

from tests.support.background import until
from tests.support.phone import CALLEE_NUMBER
from tests.support.scrape import metric
from tests.support.socket_phone import SocketPhone
from tests.support.two_nodes import two_nodes, until_joined

NUMBER, DIALLER, HIDDEN = "+12025550143", "+12025550166", "+12025550177"
TOML = """
    lookup.deadline_ms = 10_000
    subscriber_defaults.mcid.mode = "temporary"
"""


def ring(server, number):
    with SocketPhone(server.sip_port) as caller, SocketPhone(server.sip_port) as callee:
        sent = caller.call(callee, {"P-Asserted-Identity": f"<tel:{number}>", "Privacy": "id"})
        invite = callee.take("INVITE")
        callee.respond(invite, 180)
        caller.take(180)
        callee.respond(invite, 486)
        caller.acknowledge_failure(sent, caller.take(486))


def trace(server, status):
    with SocketPhone(server.sip_port) as phone:
        served = {"P-Served-User": f"<tel:{CALLEE_NUMBER}>;sescase=orig"}
        phone.acknowledge_failure(phone.call(None, served, uri="tel:*57"), phone.take(status))


def test_two_nodes_act_as_one(tmp_path, redis_server):
    with two_nodes(tmp_path, redis_server.url, TOML, workers=2) as (one, two, vendor):
        until_joined(one, two)

        def get(server, path):
            return server.request("GET", f"/v1/{path}").json()

        def name(server):
            return get(server, f"lookup/{NUMBER}")["display_name"]

        def counted(server):
            return [
                (top["calls"], top["callees"]) for top in get(server, "analytics/top")["callers"]
            ]

        # A name is paid for once, and forgotten everywhere.
        assert name(one) == vendor.name
        with Redis.from_url(redis_server.url) as redis:
            until(redis.keys, "the name to be stored")
        assert (name(two), len(vendor.queries)) == (vendor.name, 1)
        vendor.name = "PRIVATE"
        assert one.request("DELETE", "/v1/cache/202-555-0143").status == 204
        until(lambda: name(two) == "Anonymous", "the name to go")
        until(lambda: name(one) == "Anonymous", "it to go here too")
        assert one.request("DELETE", "/v1/cache/nobody").status == 400

        # A campaign is seen whole.
        vendor.name = "Dialler"
        for calls in range(1, 15):
            get((one, two)[calls % 2], f"lookup/{DIALLER}?callee=303555{1000 + calls}")
            # In step, since calls that are heard of late do not look dialled in sequence.
            until(lambda n=calls: counted(one) == counted(two) == [(n, n)], "it to count once")
        for server in (one, two):
            assert get(server, f"lookup/{DIALLER}")["risk"]["action"] == "label"

        # The last call is traced where it was served, and its caller is shown nowhere else.
        ring(one, NUMBER)
        ring(two, HIDDEN)
        trace(one, 603)
        calls = get(one, "analytics/recent")["calls"]
        assert [call["caller"] for call in calls] == [None, None, *[DIALLER] * 14]
        assert metric(one, "ecnam_mcid_writes_total") == 0
        assert HIDDEN in two.run("mcid", "list", "--json").stdout

        # Without Redis the trace waits, and is not lost.
        redis_server.stop()
        ring(one, DIALLER)
        trace(two, 480)
        assert one.request("DELETE", f"/v1/cache/{NUMBER}").status == 202
        redis_server.start()
        until(lambda: "had to wait is registered" in two.log, "the trace", 30)
        assert DIALLER in one.run("mcid", "list", "--json").stdout
