"""Editing a subscriber in the console loses no field, and lifts no privacy unasked."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium, origin_of, press, visit
from tests.support.process import http_request, serve

# Unlike the built-in defaults, so that a field which a save leaves out shows.
TOML = """
[xcap]
[subscriber_defaults]
no_screening = true
spam.label_at = 40
tir = {mode = "temporary", default = "restricted"}
"""
OIR = "originating-identity-presentation-restriction"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serve(tmp_path_factory.mktemp("server"), TOML) as server:
        yield server


@pytest.fixture(scope="module")
def page(server):
    with (
        chromium() as browser,
        visit(browser, origin_of(server), "/#subscribers", refusals=[400, 404, 409]) as page,
    ):
        yield page


def provision(server, number, fields):
    reply = server.request("PUT", f"/v1/subscribers/{number}", fields)
    assert reply.status < 300, reply.body
    return reply.json()


def in_force(server, number):
    return server.request("GET", f"/v1/subscribers/{number}").json()


def withhold_on_handset(server, number):
    path = f"/simservs.ngn.etsi.org/users/tel:{number}/simservs.xml/~~/simservs/{OIR}"
    choice = "<default-behaviour>presentation-restricted</default-behaviour>"
    headers = {
        "X-3GPP-Asserted-Identity": f'"tel:{number}"',
        "Content-Type": "application/xcap-el+xml",
    }
    body = f"<{OIR} active='true'>{choice}</{OIR}>"
    assert http_request(server.xcap_port, "PUT", path, body, headers).status == 200


def open_subscriber(page, identity):
    page.get_by_label("Number or SIP URI", exact=True).fill(identity)
    page.keyboard.press("Enter")
    expect(page.locator("#subscriber")).to_contain_text(identity)


def switch_acr_on(page):
    page.get_by_label("Reject anonymous calls").check()
    press(page, "Save")
    expect(page.get_by_role("status")).to_contain_text("Saved.")


@pytest.mark.parametrize(
    ("number", "fields"),
    [
        pytest.param(
            "+13035550101",
            {
                "aliases": ["sip:ada@127.0.0.1"],
                "no_screening": True,
                "oir": {"mode": "permanent", "restriction": "header"},
                "spam": {"label_at": "never", "divert_at": 90, "divert_to": "sip:vm@127.0.0.1"},
            },
            id="all-set",
        ),
        pytest.param(
            "+13035550102",
            {
                "no_screening": False,
                "spam": {"label_at": None},
                "tir": {"mode": "off", "default": "not-restricted"},
            },
            id="what-get-leaves-out",
        ),
    ],
)
def test_a_save_changes_only_what_was_edited(page, server, number, fields):
    before = provision(server, number, fields)
    open_subscriber(page, number)
    switch_acr_on(page)
    assert in_force(server, number) == {**before, "acr": True}


def test_privacy_chosen_while_the_form_was_open_is_kept(page, server):
    number = "+13035550103"
    provision(server, number, {})
    open_subscriber(page, number)
    withhold_on_handset(server, number)
    switch_acr_on(page)
    assert in_force(server, number)["oir"]["default"] == "restricted"


def test_a_choice_that_permanent_mode_covers_is_kept(page, server):
    number = "+13035550104"
    withhold_on_handset(server, number)
    provision(server, number, {"oir": {"mode": "permanent"}})
    open_subscriber(page, number)
    switch_acr_on(page)
    assert provision(server, number, {})["oir"]["default"] == "restricted"


def test_lifting_privacy_takes_a_second_step(page, server):
    number = "+13035550105"
    before = provision(server, number, {"oir": {"mode": "permanent"}, "aliases": ["3035550106"]})
    open_subscriber(page, number)
    page.get_by_label("OIR mode").select_option("temporary")
    page.get_by_label("Override callers' privacy").check()
    page.get_by_label("Aliases").fill("303-555-0107")
    press(page, "Save")
    points = [
        "no longer be withheld",
        "will see callers",
        "0106 will lose",
        "0107 will have",
    ]
    expect(page.get_by_role("dialog").get_by_role("listitem")).to_contain_text(points)
    page.keyboard.press("Enter")  # Cancel has the focus.
    expect(page.locator("#subscriber [aria-busy]")).to_have_count(0)
    assert in_force(server, number) == before

    press(page, "Save")
    press(page, "Lift and save")
    expect(page.get_by_role("status")).to_contain_text("Saved.")
    after = in_force(server, number)
    assert (after["oir"]["mode"], after["aliases"]) == ("temporary", ["+13035550107"])


def test_a_new_subscriber_starts_from_the_servers_defaults_and_can_be_deleted(page, server):
    open_subscriber(page, "303-555-0108")
    press(page, "Provision with the defaults")
    expect(page.get_by_label("TIR default")).to_have_value("restricted")
    page.get_by_label("Divert at").fill("80")
    press(page, "Save")
    expect(page.get_by_role("alert")).to_contain_text("divert_at needs divert_to")
    expect(page.get_by_label("Divert at")).to_have_value("80")

    press(page, "Delete")
    press(page.get_by_role("dialog"), "Delete")
    expect(page.get_by_role("status")).to_have_text("Deleted.")
    assert in_force(server, "3035550108")["status"] == 404


def test_a_save_through_an_alias_names_the_subscriber(page, server):
    before = provision(server, "+13035550109", {"aliases": ["+13035550119"]})
    open_subscriber(page, "+13035550119")
    page.get_by_label("Reject anonymous calls").check()
    press(page, "Save")
    expect(page.get_by_role("alert")).to_contain_text("an alias of the subscriber +13035550109")
    assert in_force(server, "+13035550109") == before
