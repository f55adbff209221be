"""The manual names only what exists, and leaves out no setting or metric."""

import re
import tomllib
from pathlib import Path

import pytest
from pydantic import BaseModel

from ecnam.config.settings import Settings, XcapSettings
from tests.support.process import serve

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), anchor


@each_page
def test_cited_tests_exist(page):
    files = list((ROOT / "tests").rglob("test_*.py"))
    known = {name for file in files for name in re.findall(r"def (test_\w+)", file.read_text())}
    known |= {file.name for file in files}
    assert set(re.findall(r"[`/](test_\w+(?:\.py)?)`", page.read_text())) <= known


@each_page
def test_configurations_are_valid(page):
    for example in re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL):
        assert Settings.model_validate(tomllib.loads(example))


def test_every_setting_is_described():
    text = "".join(
        (ROOT / f"docs/{page}.md").read_text() for page in ("configuration", "analytics")
    )
    names = []
    for name, value in Settings(xcap=XcapSettings()):
        is_table = isinstance(value, BaseModel) and name != "subscriber_defaults"
        names += type(value).model_fields if is_table else [name]
    assert [name for name in names if not re.search(rf"(?m)^\| [^|]*`(\w+\.)?{name}`", text)] == []


def test_every_metric_is_described(tmp_path, postgres_url, redis_server):
    everything = f'workers = 2\ndatabase = "{postgres_url}"\nredis = "{redis_server.url}"'
    with serve(tmp_path, everything) as server:
        exported = re.findall(
            r"# TYPE ecnam_(\w+)", server.request("GET", "/metrics").body.decode()
        )
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/metrics.md").read_text(), re.MULTILINE)
    described = {name for row in rows for name in re.findall(r"`(\w+)`", row)}
    assert {name for name in exported if not name.endswith("_created")} == described
