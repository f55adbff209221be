"""How the console's files reach a browser: in the wheel, and over HTTP."""

import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from zipfile import ZipFile

import pytest

from ecnam_compiled import SWITCH
from tests.support.process import serve

ROOT = Path(__file__).parents[2]
FILES = sorted((ROOT / "ecnam/console").iterdir())
PAGE = (ROOT / "ecnam/console/index.html").read_bytes()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    toml = 'http.keys = [{name = "ops", key = "a-key-of-16-letters", scopes = ["admin"]}]'
    with serve(tmp_path_factory.mktemp("server"), toml) as server:
        yield server


def test_the_wheel_holds_every_file(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, env=os.environ | {SWITCH: "0"}, check=True, capture_output=True)
    with ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        for file in FILES:
            assert wheel.read(f"ecnam/console/{file.name}") == file.read_bytes()


@pytest.mark.parametrize(
    ("accept", "gets_page"),
    [
        pytest.param("text/html,application/xhtml+xml,*/*;q=0.8", True, id="browser"),
        pytest.param("image/png, Text/HTML ;q=0.5", True, id="any-spelling"),
        pytest.param(None, False, id="absent"),
        pytest.param("*/*", False, id="curl"),
        pytest.param("application/json", False, id="json"),
        pytest.param("text/html;q=0.0, */*", False, id="refused"),
    ],
)
def test_the_root_stays_json_unless_html_is_named(server, accept, gets_page):
    headers = {"Accept": accept} if accept else {}
    reply = server.request("GET", "/", headers=headers)
    index = {"name": "ecnam", "version": version("ecnam"), "openapi": "/openapi.json"}
    assert reply.body == PAGE if gets_page else reply.json() == {**index, "console": "/console/"}
    assert reply.headers["Vary"] == "Accept"
    assert ("Content-Security-Policy" in reply.headers) == gets_page
    for path in ("/console/", "/console"):
        assert server.request("GET", path, headers=headers).body == PAGE


def test_every_file_is_served_without_a_key_under_a_strict_policy(server):
    for file in FILES:
        reply = server.request("GET", f"/console/{file.name}")
        assert (reply.status, reply.body) == (200, file.read_bytes())
        rules = [rule.split() for rule in reply.headers["Content-Security-Policy"].split(";")]
        assert ["default-src", "'none'"] in rules
        assert ["frame-ancestors", "'none'"] in rules
        assert {word for rule in rules for word in rule[1:]} == {"'none'", "'self'", "'script'"}


@pytest.mark.parametrize("name", ["missing.js", "../core.py", "%2e%2e%2fcore.py", "app.js/"])
def test_no_other_file_is_served(server, name):
    assert server.request("GET", f"/console/{name}").status == 404
