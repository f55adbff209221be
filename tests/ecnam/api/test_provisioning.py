import sqlite3
from contextlib import closing

import pytest

DEFAULTS = {
    "aliases": [],
    "ecnam": True,
    "acr": False,
    "oip": {"active": True, "override": False},
    "tip": {"active": True, "override": False},
    "oir": {"mode": "temporary", "default": "not-restricted", "restriction": "id"},
    "tir": {"mode": "temporary", "default": "not-restricted"},
    "mcid": {"mode": "off"},
}


async def test_a_name_applies_to_the_next_lookup(api):
    path = "/v1/names/202-555-0199"

    async def shown():
        return (await api.json("/v1/lookup/+12025550199"))["display_name"]

    assert await shown() == "Unavailable"
    assert (await api("PUT", path, json={"name": "Corner Shop"})).status == 201
    assert await shown() == "Corner Shop"

    entry = await api.json("/v1/names/%2B12025550199")
    assert entry == {"number": "+12025550199", "name": "Corner Shop", "metadata": {}}
    assert (await api("PUT", path, json=entry | {"name": "Zoë"})).status == 200
    assert await shown() == "Zoë"

    assert [(await api(method, path)).status for method in ("DELETE", "DELETE", "GET")] == [
        *(204, 404, 404)
    ]
    assert await shown() == "Unavailable"


async def test_a_prefix_names_its_whole_range(api):
    assert (await api("PUT", "/v1/names/+1202555018*", json={"name": "Hospital"})).status == 201
    assert (await api.json("/v1/lookup/2025550187"))["name"] == "Hospital"


async def test_a_subscriber_is_found_however_it_is_spelt(api):
    fields = {"acr": True, "oir": {"mode": "permanent"}}
    expected = DEFAULTS | {"acr": True, "oir": DEFAULTS["oir"] | {"mode": "permanent"}}
    assert (await api("GET", "/v1/subscribers/2025550100")).status == 404

    response = await api("PUT", "/v1/subscribers/tel:+12025550100", json=fields)
    assert (response.status, await response.json()) == (201, expected)
    assert await api.json("/v1/subscribers/sip:+12025550100@127.0.0.1") == expected
    assert (await api("PUT", "/v1/subscribers/2025550100", json=expected)).status == 200

    assert (await api("DELETE", "/v1/subscribers/%2B12025550100")).status == 204
    assert (await api("DELETE", "/v1/subscribers/%2B12025550100")).status == 404


async def test_an_alias_has_one_owner(api):
    fields = {"aliases": ["sip:ada@localhost"]}
    assert (await api("PUT", "/v1/subscribers/2025550100", json=fields)).status == 201
    assert (await api("PUT", "/v1/subscribers/2025550101", json=fields)).status == 409
    assert (await api("GET", "/v1/subscribers/2025550101")).status == 404


@pytest.mark.parametrize(
    ("path", "body", "cause"),
    [
        pytest.param("names/alice", '{"name": "A"}', "needs a telephone number", id="name-key"),
        pytest.param("names/2025550143", "{}", "give a name", id="empty-entry"),
        pytest.param("names/2025550143", '{"nmae": "A"}', "nmae: not a known", id="name-typo"),
        pytest.param("names/2025550143", '{"name": 5}', "name: Input should", id="name-type"),
        pytest.param("names/2025550143", r'{"name": "\ud800"}', "Invalid JSON", id="surrogate"),
        pytest.param("names/2025550143", b'{"name": "\xe9"}', "Invalid JSON", id="latin-1"),
        pytest.param("names/2025550143", '{"metadata": {"logo": "x>"}}', "logo must", id="logo"),
        pytest.param(
            "names/2025550143", '{"number": "2025550100", "name": "A"}', "path", id="other-number"
        ),
        pytest.param("subscribers/alice", "{}", "needs a telephone number", id="identity"),
        pytest.param("subscribers/2025550100", "", "Invalid JSON", id="no-body"),
        pytest.param("subscribers/2025550100", "[]", "should be an object", id="array"),
        pytest.param("subscribers/2025550100", "[" * 5000, "Invalid JSON", id="deep"),
        pytest.param("subscribers/2025550100", '{"oir": {"mode": "on"}}', "oir.mode", id="choice"),
        pytest.param("subscribers/2025550100", '{"aliases": ["x"]}', "alias", id="alias"),
    ],
)
async def test_a_bad_put_names_the_cause_and_changes_nothing(api, path, body, cause):
    before = await (await api("GET", f"/v1/{path}")).text()
    response = await api("PUT", f"/v1/{path}", data=body)
    assert response.status == 400
    assert cause in (await response.json())["detail"]
    assert await (await api("GET", f"/v1/{path}")).text() == before


async def test_a_broken_database_fails_provisioning_but_not_lookups(api, tmp_path):
    with closing(sqlite3.connect(api.core.database.path)) as connection:
        connection.execute("DROP TABLE names")
    response = await api("PUT", "/v1/names/2025550143", json={"name": "A"})
    assert response.status == 503
    assert str(tmp_path) not in await response.text()
    assert (await api.json("/v1/lookup/2025550143"))["outcome"] == "unavailable"
