"""The console in Chromium. A visit also fails on an error, a violation or an outside request."""

import re
from contextlib import contextmanager
from datetime import UTC, datetime

import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium, go, origin_of, press, visit
from tests.support.name_source import held_source
from tests.support.needs import free_port
from tests.support.process import serve

DENTIST, HOSTILE = "+12025550143", "+12025550113"
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@contextmanager
def with_a_silent_source(folder):
    with held_source() as silent:
        toml = f"""
        lookup.deadline_ms = 40
        [[sources]]
        name = "local"
        type = "directory"
        [[sources]]
        name = "silent"
        type = "http"
        url = "{silent.url}"
        timeout_ms = 60
        breaker_failures = 2
        breaker_pause_s = 600
        daily_budget = 50
        """
        with serve(folder, toml) as server:
            logo = f"http://127.0.0.1:{free_port()}/logo.png"
            for number, name, metadata in (
                (DENTIST, "Maple Dental", {"business_type": "Dentist"}),
                (HOSTILE, MARKUP, {"organisation": f"<b>{MARKUP}</b>", "logo": logo}),
            ):
                entry = {"name": name, "metadata": metadata}
                assert server.request("PUT", f"/v1/names/{number}", entry).status == 201
            yield server


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with with_a_silent_source(tmp_path_factory.mktemp("server")) as server:
        yield server


def call(server, number, query=""):
    return server.request("GET", f"/v1/lookup/{number}?callee=3035550188&{query}").json()


def look_up(page, number, verstat="No verstat", privacy="Not asked for", callee=""):
    page.get_by_label("Caller", exact=True).fill(number)
    page.get_by_label("Verification").select_option(label=verstat)
    page.get_by_label("Privacy").select_option(label=privacy)
    page.get_by_label("Callee", exact=True).fill(callee)
    page.keyboard.press("Enter")


def test_looking_up_shows_the_screen_and_never_counts_as_a_call(browser, server):
    server.request("PUT", "/v1/subscribers/3035550110", {"acr": True})
    server.request("PUT", "/v1/subscribers/3035550111", {"ecnam": False})
    server.request("PUT", f"/v1/lists/block/{DENTIST}?subscriber=3035550110")
    seen = [server.request("GET", f"/v1/analytics/{what}").json() for what in ("recent", "top")]
    with visit(browser, origin_of(server), "/#lookup", refusals=[400]) as page:
        result, screen = page.locator("#lookup-result"), page.locator(".phone p:not(.state)")
        look_up(page, "(202) 555-0143")
        expect(screen).to_have_text(["Maple Dental", "+1 202 555 0143", "Dentist"])
        rows = [re.compile(r"localHit.* ms"), re.compile("silentSkipped")]
        expect(result.locator("tbody tr")).to_have_text(rows)

        for callee in ("", "303 555 0188", "sip:bob@127.0.0.1"):
            look_up(page, "(202) 555-0143", verstat="Failed", callee=callee)
            expect(screen).to_have_text(["Suspected Spam", "+1 202 555 0143"])
            expect(result.locator(".reasons li")).to_have_text(re.compile(r"\+80.*failed verif"))
            look_up(page, DENTIST, privacy="id", callee=callee)
            expect(screen).to_have_text(["Anonymous"])

        look_up(page, DENTIST, callee="303-555-0110")
        expect(screen.first).to_have_text("Blocked")
        look_up(page, DENTIST, privacy="id", callee="303-555-0110")
        expect(screen).to_have_text(["Refused", "433 Anonymity Disallowed"])
        look_up(page, DENTIST, callee="303-555-0111")
        expect(screen).to_have_text(["+1 202 555 0143"])
        look_up(page, "alice/?#")
        expect(result.get_by_role("alert")).to_contain_text("'alice/?#' is not a telephone number")
        look_up(page, DENTIST, callee="bob>")
        expect(result.get_by_role("alert")).to_contain_text("The callee is neither")
    assert seen == [server.request("GET", f"/v1/analytics/{w}").json() for w in ("recent", "top")]


def test_explaining_shows_the_lines_that_change(browser, server):
    with visit(browser, origin_of(server), "/#explain", refusals=[400]) as page:
        press(page, "Explain")
        marks = page.locator("ins", has_text="From:").locator("mark")
        expect(marks).to_have_text('"Maple Dental"')
        expect(page.locator(".message span", has_text="Call-ID")).to_have_count(1)
        before = page.locator(".message > :not(ins)").all_text_contents()
        assert before == page.get_by_label("SIP request").input_value().splitlines()

        press(page, "Private")
        expect(page.locator(".phone .caller")).to_have_text("Anonymous")
        assert "Ada Reed" in "".join(page.locator("del").all_text_contents())
        assert "Ada Reed" not in "".join(page.locator(".message > :not(del)").all_text_contents())

        page.get_by_label("SIP request").fill("hello")
        press(page, "Explain")
        expect(page.get_by_role("alert")).to_contain_text("not a valid SIP request")

        diff = """async ([a, b]) => (await import("/console/diff.js")).diffLines([...a], [...b])"""
        lines = page.evaluate(diff, ["ABCABBA", "CBABAC"])  # Myers's example: four in common.
        assert "".join(line["text"] for line in lines if line["kind"] != "added") == "ABCABBA"
        assert "".join(line["text"] for line in lines if line["kind"] != "removed") == "CBABAC"
        assert sum(line["kind"] == "same" for line in lines) == 4


def test_a_hostile_name_stays_text_in_every_view_and_fits_a_narrow_screen(browser, server):
    call(server, HOSTILE)
    narrow = {"viewport": {"width": 360, "height": 700}, "color_scheme": "dark"}
    with visit(browser, origin_of(server), **narrow) as page:

        def check(where):
            expect(page.locator(where).first).to_contain_text(MARKUP)
            assert page.locator("main img").count() == 0
            assert page.evaluate("document.documentElement.scrollWidth") <= 360

        expect(page.locator("#sources tbody tr")).to_have_count(2)
        check("#latest")
        go(page, "Calls")
        check("#calls-list")
        go(page, "Look up")
        look_up(page, HOSTILE)
        check("#lookup-result .phone")
        expect(page.locator(".facts")).to_contain_text("Logo (not fetched)http://127.0.0.1")
        go(page, "Explain")
        request = page.get_by_label("SIP request")
        request.fill(request.input_value().replace(DENTIST, HOSTILE))
        press(page, "Explain")
        check(".message")


def test_the_overview_plots_latency_and_shows_the_failing_source(browser, tmp_path):
    # A server of its own: it counts every query, and leaves a breaker open.
    with with_a_silent_source(tmp_path) as server, visit(browser, origin_of(server)) as page:
        findings = page.get_by_role("list", name="Findings").get_by_role("listitem")
        expect(findings).to_have_text(["No source was asked in this period"])
        call(server, DENTIST)
        expect(findings).to_have_text([re.compile("^No source is in trouble.*slowest is local")])
        row = page.locator("#sources tr", has_text="silent")
        expect(row).to_contain_text("Idle")
        expect(page.locator("#chart .deadline")).to_have_text("Deadline 40 ms")
        for line in range(2):
            assert call(server, f"+1212555010{line}")["outcome"] == "unavailable"
        expect(row).to_contain_text(re.compile("Breaker open2.*100%.*2 of 50no answer in"))
        expect(page.locator("#tiles div", has_text="Deadline missed")).to_contain_text("2 of 3")
        expect(findings).to_have_text([re.compile("^silent: breaker open p95.*40 ms · 100% of")])
        page.get_by_role("radio", name="silent").check()
        expect(page.get_by_role("img", name=re.compile(r"^silent: p50 \d"))).to_be_visible()
        expect(page.locator("#chart circle")).to_have_count(3)
        local, silent = server.request("GET", "/v1/sources").json()["sources"]

    assert (local["name"], local["breaker"], local["last_failure_at"]) == ("local", "closed", None)
    assert (silent["type"], silent["breaker"], silent["budget_spent"]) == ("http", "open", 2)
    assert datetime.fromisoformat(silent["last_failure_at"]) < datetime.now(UTC)


def test_findings_put_the_worst_first_and_read_metrics_that_exist(browser, server):
    scrape = server.request("GET", "/metrics").body.decode()
    overloaded = 'sip_refused_total{reason="overloaded"}'
    faults = (overloaded, "lookups_shed_total", "mcid_lost_total", "mcid_spool_bytes")
    for value, series in enumerate(faults, 1):
        line = rf"(?m)^(ecnam_{re.escape(series)}) \S+$"
        scrape, found = re.subn(line, rf"\1 {value}", scrape)
        assert found == 1, series
    script = """async (scrape) => {
        const samples = (await import("/console/metrics.js")).Samples.parse(scrape);
        const sources = [
            ["fine", "Healthy", "good", 0.01], ["slow", "Slow", "warn", 0.4],
            ["slower", "Slow", "warn", 0.9], ["off", "Budget spent", "bad", null],
        ].map(([name, state, tone, p95]) => ({ name, state, tone, times: [p95, p95, p95] }));
        const { findings } = await import("/console/findings.js");
        return findings(sources, samples, samples, 0.3).map((item) => item.textContent.trim());
    }"""
    with visit(browser, origin_of(server), "/#lookup") as page:
        assert page.evaluate(script, scrape) == [
            "The server was overloaded Messages refused: 1",
            "The server fell behind Lookups that asked no outside source: 2",
            "MCID records were lost Records given up: 3",
            "MCID records wait for the register Bytes in the spool: 4",
            "off: budget spent",
            "slower: slow p95 900 ms against a deadline of 300 ms",
            "slow: slow p95 400 ms against a deadline of 300 ms",
        ]


def test_percentiles_are_those_of_promql_and_survive_a_restart(browser, server):
    def scrape(*counts):
        buckets = zip(("0.1", "0.5", "+Inf"), counts, strict=True)
        return "".join(
            f'ecnam_lookup_duration_seconds_bucket{{le="{b}"}} {n}\n' for b, n in buckets
        )

    script = """async (scrapes) => {
        const { Samples } = await import("/console/metrics.js");
        const history = new (await import("/console/history.js")).History();
        scrapes.forEach((text, at) => history.add(Samples.parse(text), 2000 * at));
        return history.points.map((point) => point.percentiles.get("lookup"));
    }"""
    scrapes = [scrape(900, 900, 900), scrape(980, 998, 1000), scrape(1, 1, 1), scrape(1, 1, 1)]
    with visit(browser, origin_of(server), "/#lookup") as page:
        first, busy, restarted, quiet = page.evaluate(script, scrapes)
    assert busy == pytest.approx([0.1 * 50 / 80, 0.1 + 0.4 * 15 / 18, 0.5])
    assert first is restarted is quiet is None


def test_calls_hide_private_callers_and_take_feedback_and_list_entries(browser, server):
    suspect = "+14155550166"
    call(server, "+16175550177", "privacy=id")
    call(server, suspect, "verstat=TN-Validation-Failed")
    server.request("PUT", f"/v1/lists/allow/{suspect}")

    def lists():
        paths = {name: f"/v1/lists/{name}/{suspect}" for name in ("allow", "block")}
        return [name for name, path in paths.items() if server.request("GET", path).status == 200]

    with visit(browser, origin_of(server), "/#calls", refusals=[404]) as page:
        rows = page.locator("#calls-list tbody tr")
        expect(rows.nth(1)).to_contain_text(re.compile("^Number withheld.*Anonymous"))
        assert "0177" not in page.content()
        assert rows.nth(1).get_by_role("button").count() == 0
        page.get_by_label("Flagged").check()
        expect(rows).to_have_text([re.compile("Suspected Spam.*Label80verification failed")])

        page.get_by_role("button", name="+1 415 555 0166").press("Enter")
        expect(page.get_by_role("button", name="Take off the allow list")).to_be_visible()
        press(page, "Block")
        question = page.get_by_role("dialog", name="Block +1 415 555 0166?")
        expect(question).to_contain_text("may have been spoofed")
        press(question, "Block")
        expect(page.get_by_role("status")).to_have_text("It is now on the block list.")
        assert lists() == ["block"]
        press(page, "Take off the block list")
        expect(page.get_by_role("status")).to_have_text("It is no longer on the block list.")
        assert lists() == []

        for verdict, codes in (("Not spam", ["vouched_for"]), ("Spam", [])):
            press(page, verdict)
            expect(page.get_by_role("status")).to_contain_text(f"stored: {verdict.lower()}")
            assert [reason["code"] for reason in call(server, suspect)["risk"]["reasons"]] == codes
        page.keyboard.press("Escape")
        page.get_by_label("Top callers").check()
        expect(rows.filter(has_text="0166").locator(".number")).to_have_text(["2", "1", "0"])
        assert "0177" not in page.content()

        spam = {"divert_at": 75, "divert_to": "sip:voicemail@127.0.0.1"}
        server.request("PUT", "/v1/subscribers/3035550130", {"spam": spam})
        server.request(
            "GET", f"/v1/lookup/{DENTIST}?callee=3035550130&verstat=TN-Validation-Failed"
        )
        page.get_by_label("Recent").check()
        expect(rows.first).to_contain_text(re.compile("Does not ring.*Divert"))


def test_keys_scopes_and_a_server_that_goes_away(browser, tmp_path):
    toml = """http.keys = [
        {name = "pbx", key = "the-pbx-key-0123456789"},
        {name = "ops", key = "clé-des-opérations-€", scopes = ["admin"]},
    ]"""
    with (
        serve(tmp_path, toml) as server,
        visit(browser, origin_of(server), refusals=[0, 401, 403]) as page,
    ):
        dialog, latest = page.get_by_role("dialog", name="API key"), page.locator("#latest")

        def enter(key):
            dialog.get_by_label("Key", exact=True).fill(key)
            page.keyboard.press("Enter")

        press(dialog, "Cancel")
        expect(latest).to_contain_text("This needs a key.")
        expect(page.locator("#sources")).to_contain_text("local")
        press(latest, "Enter a key")
        enter("wrong")
        expect(dialog).to_contain_text("does not know that key")
        enter("the-pbx-key-0123456789")
        expect(latest).to_contain_text("The key pbx lacks the scope admin.")
        press(latest, "Enter a key")
        enter("clé-des-opérations-€")
        expect(latest).to_contain_text("No calls yet")
        page.reload()
        expect(latest).to_contain_text("No calls yet")
        assert page.evaluate("[localStorage.length, sessionStorage.length]") == [0, 1]

        server.stop()
        go(page, "Calls")
        expect(page.locator("#down")).to_contain_text("The server does not answer. What you see")
        server.start()
        expect(page.locator("#calls-list")).to_contain_text("No calls yet")
        expect(page.locator("#down")).to_be_hidden()

        press(page, "Key")
        press(dialog, "Forget key")
        expect(dialog).to_contain_text("This server needs a key.")
        assert page.evaluate("sessionStorage.length") == 0
