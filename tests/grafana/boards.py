"""The committed dashboards, which are what Grafana reads."""

import json
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "grafana/dashboards"
BOARDS = [json.loads(file.read_text()) for file in sorted(FOLDER.glob("*.json"))]
PANELS = [panel for board in BOARDS for panel in board["panels"] if panel["type"] != "row"]
TARGETS = [(panel["title"], target) for panel in PANELS for target in panel["targets"]]
