"""docs/connectors.md has every connector, under the same headings, with each of its keys."""

import re
from pathlib import Path

import pytest

from connectors.registry import CONNECTOR_TYPES

PAGE = (Path(__file__).parents[2] / "docs/connectors.md").read_text()


@pytest.mark.parametrize("kind", CONNECTOR_TYPES)
def test_connector_is_described(kind):
    section = PAGE.split(f"\n## `{kind}`\n")[1].split("\n## ")[0]
    assert re.findall(r"^### (.*)", section, re.MULTILINE) == ["Keys", "Answers", "Failures"]
    cells = " ".join(re.findall(r"^\| (.*?) \|", section, re.MULTILINE))
    assert set(CONNECTOR_TYPES[kind].model_fields) <= set(re.findall(r"`(\w+)`", cells))
