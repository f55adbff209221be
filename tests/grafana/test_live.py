"""Real Prometheus watches a real server have a bad day, and the dashboards must tell of it."""

import math
import re
import time
from contextlib import ExitStack
from typing import NamedTuple

import pytest

from tests.grafana.boards import BOARDS, TARGETS
from tests.support.name_source import held_source
from tests.support.needs import free_port
from tests.support.phone import CALLEE_NUMBER, CALLER_NUMBER, connect, exchange
from tests.support.process import serve
from tests.support.prometheus import Prometheus, prometheus, promtool
from tests.support.redis_server import Redis
from tests.support.socket_phone import SocketPhone, refused_call

VARIABLES = {"$__rate_interval": "1m", "$__range": "30m"}
BLOCKED, REPORTED, LISTED = "+12025550166", "+12025550167", "+13035550100"
SLOW_NUMBERS = [f"+1415555010{digit}" for digit in range(3)]
BROKEN_NUMBERS = [f"+1212555010{digit}" for digit in range(5)]


def configuration(quick, slow):
    return f"""
        [[sources]]
        name = "local"
        type = "directory"

        [[sources]]
        name = "quick"
        type = "http"
        url = "{quick.url}"
        prefixes = ["+1303"]
        daily_budget = 1

        [[sources]]
        name = "slow"
        type = "http"
        url = "{slow.url}"
        prefixes = ["+1415"]
        timeout_ms = 2000

        [[sources]]
        name = "broken"
        type = "http"
        url = "http://127.0.0.1:{free_port()}/{{number}}"
        prefixes = ["+1212"]
        breaker_failures = 3
        breaker_pause_s = 100
    """


def provision(server):
    for path, body in {
        f"names/{CALLER_NUMBER}": {"name": "Maple Dental"},
        f"subscribers/{CALLEE_NUMBER}": {"mcid": {"mode": "permanent"}},
        f"lists/block/{BLOCKED}": {},
    }.items():
        assert server.request("PUT", f"/v1/{path}", body).status == 201
    for digit in range(6):
        report = {"number": REPORTED, "verdict": "spam", "callee": f"+1303555011{digit}"}
        assert server.request("POST", "/v1/analytics/feedback", report).status < 300


def drive_traffic(server):
    def asserted(number, verstat="TN-Validation-Passed"):
        return {"P-Asserted-Identity": f"<tel:{number};verstat={verstat}>"}

    def shown(headers):
        return refused_call(caller, callee, headers).from_.name

    with SocketPhone(server.sip_port) as caller, SocketPhone(server.sip_port, "tcp") as callee:
        assert shown(asserted(CALLER_NUMBER)) == "Maple Dental"
        assert shown(asserted(CALLER_NUMBER, "TN-Validation-Failed")) == "Suspected Spam"
        assert shown(asserted(REPORTED)) == "Suspected Spam"
        assert shown(asserted(SLOW_NUMBERS[0])) == "Unavailable"
        blocked = caller.call(callee, asserted(BLOCKED))
        caller.acknowledge_failure(blocked, caller.take(603))
        private, _, _ = connect(caller, callee, {"Privacy": "id"})
        exchange(private, callee, "BYE")
        caller.send(b"not SIP\r\n\r\n")
        caller.ping()
    for batch in ([LISTED], [LISTED, *SLOW_NUMBERS[1:]], *([each] for each in BROKEN_NUMBERS)):
        assert server.request("POST", "/v1/lookup", {"numbers": batch}).status == 200


def render(legend, labels):
    return re.sub(r"{{(\w+)}}", lambda found: labels.get(found[1], ""), legend)


class Watched(NamedTuple):
    prometheus: Prometheus
    instance: str
    cluster: str  # An idle instance with workers, PostgreSQL and Redis.
    at_start: str  # /metrics before any traffic.
    at_end: str
    now: float  # Queries are asked as of this time, however late a test runs.

    def expand(self, expression, instance=".+"):
        for variable, value in (VARIABLES | {"$instance": instance}).items():
            expression = expression.replace(variable, value)
        assert "$" not in expression
        return expression

    def ask(self, target, instance=".+"):
        """Ask as Grafana does. Return the values of each series."""
        query = self.expand(target["expr"], instance)
        if target["instant"]:
            found = self.prometheus.query(query, time=self.now)
            return [(labels, [value]) for labels, value in found]
        span = {"start": self.now - 60, "end": self.now, "step": 1}
        found = self.prometheus.api("query_range", query=query, **span)["result"]
        return [(each["metric"], [float(value) for _, value in each["values"]]) for each in found]

    def panel(self, title, column=None):
        """Return the latest values by legend; or those of a table's column, by source."""
        latest = {}
        for name, target in TARGETS:
            if name == title and column in (None, target["legendFormat"]):
                legend = "{{source}}" if column else target["legendFormat"]
                for labels, values in self.ask(target):
                    latest[render(legend, labels)] = values[-1]
        return latest


@pytest.fixture(scope="module")
def watched(tmp_path_factory, postgres_server):
    folder, other_folder = (tmp_path_factory.mktemp(name) for name in ("watched", "cluster"))
    with ExitStack() as stack:
        (redis := Redis(other_folder)).start()
        stack.callback(redis.stop)
        postgres_server.start()
        shared = f'database = "{postgres_server.create_database()}"\nredis = "{redis.url}"'
        cluster = stack.enter_context(serve(other_folder, f"workers = 2\n{shared}"))
        quick, slow = stack.enter_context(held_source()), stack.enter_context(held_source())
        quick.released.set()
        server = stack.enter_context(serve(folder, configuration(quick, slow)))
        watcher = stack.enter_context(prometheus(folder, [server.http_port, cluster.http_port]))
        at_start = server.request("GET", "/metrics").body.decode()
        provision(server)
        # A rate needs a sample from before.
        watcher.wait_for("count(ecnam_sip_transactions) == 2")
        drive_traffic(server)
        watcher.wait_for(f'ecnam_source_queries_total{{status="timeout"}} == {len(SLOW_NUMBERS)}')
        now = math.ceil(time.time())
        watcher.wait_for(f"min(timestamp(up)) > {now}")
        at_end = server.request("GET", "/metrics").body.decode()
        instances = (f"127.0.0.1:{each.http_port}" for each in (server, cluster))
        yield Watched(watcher, *instances, at_start, at_end, now)


def test_every_query_of_every_panel_returns_numbers(watched):
    for title, target in TARGETS:
        needs_cluster = re.search("ecnam_(worker|front|database|redis)", target["expr"])
        for instance in (".+", watched.cluster if needs_cluster else watched.instance):
            found = watched.ask(target, instance)
            assert found, (title, target["expr"])
            for labels, values in found:
                assert all(map(math.isfinite, values)), (title, labels)
            wanted = re.findall(r"{{(\w+)}}", target["legendFormat"])
            assert any(set(wanted) <= labels.keys() for labels, _ in found), title
        assert watched.ask(target, "another-instance") == [], title


def test_the_instance_variable_lists_the_server(watched):
    for board in BOARDS:
        query = board["templating"]["list"][1]["query"]
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", query).groups()
        found = watched.prometheus.api(f"label/{label}/values", **{"match[]": metric})
        assert found == sorted([watched.instance, watched.cluster])


def test_the_dashboard_tells_which_source_is_in_trouble(watched):
    table = "Sources, slowest first"
    times = watched.panel(table, "p95")
    assert max(times, key=times.get) == "slow"
    assert watched.panel(table, "Of deadline")["slow"] == pytest.approx(times["slow"] / 0.3)
    assert watched.panel(table, "Failing") == {"local": 0, "quick": 0, "slow": 1, "broken": 1}
    assert watched.panel(table, "Refused")["broken"] > 0 == watched.panel(table, "Refused")["quick"]
    assert watched.panel("Circuit breakers") == {"quick": 0, "slow": 0, "broken": 2}
    assert watched.panel("Daily budget used") == {"quick": 1, "slow": 0, "broken": 0}
    assert watched.panel("Errors and timeouts").keys() >= {"slow timeout", "broken error"}
    assert watched.panel("Answered from the cache")["quick"] > 0
    assert 0 < watched.panel("Past the deadline")["Past the deadline"] < 1


def test_the_dashboard_tells_what_callers_are_shown(watched):
    shares = watched.panel("What the phones show")
    assert shares.keys() == {"named", "unavailable", "anonymous", "verification_failed"}
    assert min(shares.values()) > 0
    assert sum(shares.values()) == pytest.approx(1)
    assert max(shares, key=shares.get) == "unavailable"


def test_spam_and_mcid_are_seen(watched):
    actions = watched.panel("Actions")
    assert actions["label"] > actions["block"] > actions["divert"] == 0
    assert watched.panel("Reasons").keys() >= {"block_list", "complaints", "verification_failed"}
    assert watched.panel("Services at work").keys() >= {"ecnam", "mcid", "oip", "spam"}
    assert sum(watched.panel("MCID records written").values()) > 0
    assert watched.panel("Messages refused")["malformed"] > 0
    assert watched.panel("Instances down") == {"Instances down": 0}


def test_every_metric_is_on_a_dashboard(watched):
    queries = " ".join(target["expr"] for _, target in TARGETS)
    shown = set(re.findall(r"(ecnam_\w+?)(?:_bucket|_count)?\{", queries))
    exported = watched.prometheus.api(
        "label/__name__/values", **{"match[]": '{__name__=~"ecnam_.+"}'}
    )
    assert shown == {re.sub("_(bucket|count|sum)$", "", name) for name in exported}


def test_every_series_exists_from_start_up(watched):
    def series(text):
        return set(re.findall(r"^(ecnam_.*) \S+$", text, re.MULTILINE))

    assert series(watched.at_start) == series(watched.at_end)
    assert "ecnam_lookup_deadline_seconds" in series(watched.at_start)


def test_the_metrics_follow_the_conventions(watched):
    assert promtool("check", "metrics", stdin=watched.at_end) == ""


def test_the_rules_read_series_that_exist_and_see_the_trouble(watched):
    groups = watched.prometheus.api("rules")["groups"]
    rules = [rule for group in groups for rule in group["rules"]]
    for rule in rules:
        assert rule["health"] == "ok", rule
        assert rule["labels"]["severity"] in ("warning", "critical")
        assert rule["annotations"].keys() == {"summary", "action"}
        selectors = re.findall(r"\b(?:ecnam_|process_|up\b)\w*(?:\{.*?\})?", rule["query"])
        assert selectors, rule["name"]
        for selector in selectors:
            assert watched.prometheus.query(selector), (rule["name"], selector)
    watched.prometheus.wait_for('ALERTS{alertname="EcnamSourceCutOff", source="broken"}')
    watched.prometheus.wait_for('ALERTS{alertname="EcnamBudgetSpent", source="quick"}')
