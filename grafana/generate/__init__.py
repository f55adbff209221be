"""The source of ../dashboards. After a change, run `python -m grafana.generate`."""

import json
from pathlib import Path

from grafana.generate import lookups, sip, spam

FOLDER = Path(__file__).parent.parent / "dashboards"


def files() -> dict[str, str]:
    """Return the text of each file by its name."""
    return {
        f"{board['uid']}.json": json.dumps(board, indent=2) + "\n"
        for board in (lookups.DASHBOARD, spam.DASHBOARD, sip.DASHBOARD)
    }
