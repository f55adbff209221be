"""Python before 3.11.5, which Debian 12 has, mismatches a possessive repeat of a group.

An atomic group means the same and is sound: `(?>X|)` for an optional X, `(?>(?:X)*)` for many.
"""

import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
POSSESSIVE_GROUP = re.compile(r"(?<![\\(])\)(?:[*+?]|\{[\d,]+\})\+")


def test_no_group_is_repeated_possessively():
    packages = ("sip_glue", "connectors", "ecnam")
    files = [file for package in packages for file in (ROOT / package).rglob("*.py")]
    assert len(files) > 100
    assert [file.name for file in files if POSSESSIVE_GROUP.search(file.read_text())] == []
