"""Grafana's JSON for the few kinds of panel that we use, and their places on the grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Json = dict[str, Any]
Queries = Mapping[str, str]  # PromQL by legend.

DATASOURCE = {"type": "prometheus", "uid": "${datasource}"}
GRID_WIDTH = 24

# A label's value has the same colour in every panel.
COLOURS = {
    "green": ("named", "passed", "allow", "hit", "register", "p50", "2xx"),
    "blue": ("anonymous", "private", "unverified", "1xx"),
    "yellow": ("unavailable", "stale", "label", "p95", "4xx"),
    "orange": ("divert", "timeout", "spool", "p99", "6xx"),
    "red": ("verification_failed", "failed", "block", "error", "5xx", "lost"),
    "purple": ("placeholder", "3xx"),
    "#8e8e8e": ("absent", "miss"),
}


@dataclass(frozen=True)
class Measure:
    """One figure, and from where on it is shown in orange and in red."""

    query: str
    unit: str
    warn: float | None = None
    alarm: float | None = None

    def field(self) -> Json:
        limits = (("orange", self.warn), ("red", self.alarm))
        steps = [{"color": colour, "value": at} for colour, at in limits if at is not None]
        base = {"color": "green" if steps else "text", "value": None}
        return {"unit": self.unit, "thresholds": {"mode": "absolute", "steps": [base, *steps]}}


def _override(name: str, properties: Json) -> Json:
    return {
        "matcher": {"id": "byName", "options": name},
        "properties": [{"id": key, "value": value} for key, value in properties.items()],
    }


def _fixed(colour: str) -> Json:
    return {"mode": "fixed", "fixedColor": colour}


def _colours(names: Sequence[str]) -> list[Json]:
    colour_of = {name: colour for colour, known in COLOURS.items() for name in known}
    return [_override(name, {"color": _fixed(colour_of[name])}) for name in names]


def _panel(
    kind: str,
    title: str,
    description: str,
    queries: Queries,
    *,
    height: int,
    field: Json,
    options: Json,
    overrides: Sequence[Json] = (),
    instant: bool = False,
    shape: str = "time_series",
) -> Json:
    targets = [
        {
            "refId": chr(ord("A") + index),
            "datasource": DATASOURCE,
            "expr": query,
            "legendFormat": legend,
            "format": shape,
            "instant": instant,
            "range": not instant,
        }
        for index, (legend, query) in enumerate(queries.items())
    ]
    return {
        "type": kind,
        "title": title,
        "description": description,
        "gridPos": {"h": height},
        "datasource": DATASOURCE,
        "targets": targets,
        "fieldConfig": {"defaults": field, "overrides": list(overrides)},
        "options": options,
    }


_LATEST = {"calcs": ["lastNotNull"], "values": False}


def stat(title: str, description: str, measure: Measure, *, empty: str = "No traffic") -> Json:
    return _panel(
        "stat",
        title,
        description,
        {title: measure.query},
        height=4,
        instant=True,
        field={**measure.field(), "color": {"mode": "thresholds"}, "noValue": empty},
        options={"reduceOptions": _LATEST, "colorMode": "value", "graphMode": "none"},
    )


def bars(
    title: str, description: str, queries: Queries, unit: str, *, coloured: Sequence[str] = ()
) -> Json:
    scale = {"min": 0, "max": 1} if unit == "percentunit" else {"min": 0}
    return _panel(
        "bargauge",
        title,
        description,
        queries,
        height=7,
        instant=True,
        field={"unit": unit, "color": _fixed("blue"), **scale},
        overrides=_colours(coloured),
        options={"reduceOptions": _LATEST, "orientation": "horizontal", "displayMode": "basic"},
    )


def graph(
    title: str,
    description: str,
    queries: Queries,
    unit: str,
    *,
    stacked: bool = False,
    coloured: Sequence[str] = (),
    empty: str = "No traffic",
) -> Json:
    """Times get a logarithmic axis, since they range from 100 µs to seconds."""
    style = {
        "fillOpacity": 40 if stacked else 0,
        "lineWidth": 1 if stacked else 2,
        "showPoints": "auto",
        "stacking": {"mode": "normal" if stacked else "none", "group": "A"},
        "scaleDistribution": {"type": "log", "log": 10} if unit == "s" else {"type": "linear"},
    }
    overrides = _colours([*coloured, *(name for name in queries if name in ("p50", "p95", "p99"))])
    if "deadline" in queries:
        dashed = {"fill": "dash", "dash": [10, 10]}
        overrides.append(
            _override("deadline", {"color": _fixed("red"), "custom.lineStyle": dashed})
        )
    field = {"unit": unit, "color": {"mode": "palette-classic"}, "noValue": empty, "custom": style}
    return _panel(
        "timeseries",
        title,
        description,
        queries,
        height=8,
        field=field if unit == "s" else {**field, "min": 0},
        overrides=overrides,
        options={
            "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom"},
            "tooltip": {"mode": "multi", "sort": "desc"},
        },
    )


def heat_map(title: str, description: str, buckets: str) -> Json:
    return _panel(
        "heatmap",
        title,
        description,
        {"{{le}}": buckets},
        height=8,
        shape="heatmap",
        field={},
        options={
            "calculate": False,
            "cellGap": 1,
            "cellValues": {"unit": "ops"},
            "color": {"mode": "scheme", "scheme": "Oranges", "steps": 64},
            "filterValues": {"le": 1e-9},
            "yAxis": {"unit": "s", "axisPlacement": "left"},
        },
    ) | {"maxDataPoints": 120}


def timeline(title: str, description: str, queries: Queries, states: Mapping[str, str]) -> Json:
    """The values 0, 1, ... stand for the `states`, each of which has its colour."""
    names = {
        str(value): {"text": state, "color": colour, "index": value}
        for value, (state, colour) in enumerate(states.items())
    }
    return _panel(
        "state-timeline",
        title,
        description,
        queries,
        height=8,
        # Coloured by thresholds, which is the default, the panel would ignore the mappings.
        field={"color": _fixed("green"), "mappings": [{"type": "value", "options": names}]},
        options={"mergeValues": True, "showValue": "auto", "legend": {"showLegend": False}},
    )


def table(title: str, description: str, label: str, columns: Mapping[str, Measure]) -> Json:
    """A row for each value of the label, with the greatest in the first column on top."""
    first, *_ = columns
    coloured = {"custom.cellOptions": {"type": "color-text"}}
    panel = _panel(
        "table",
        title,
        description,
        {heading: measure.query for heading, measure in columns.items()},
        height=7,
        instant=True,
        shape="table",
        field={"color": {"mode": "thresholds"}, "noValue": "-"},
        overrides=[_override(heading, m.field() | coloured) for heading, m in columns.items()],
        options={"showHeader": True, "sortBy": [{"displayName": first, "desc": True}]},
    )
    headings = {f"Value #{each['refId']}": each["legendFormat"] for each in panel["targets"]}
    names = {"excludeByName": {"Time": True}, "renameByName": {label: label.title(), **headings}}
    steps = [{"id": "merge", "options": {}}, {"id": "organize", "options": names}]
    return panel | {"transformations": steps}


def _heading(title: str) -> Json:
    return {"type": "row", "title": title, "collapsed": False, "panels": [], "gridPos": {"h": 1}}


def _lay_out(lines: Sequence[str | Sequence[Json]]) -> list[Json]:
    placed: list[Json] = []
    top = 0
    for line in lines:
        panels = [_heading(line)] if isinstance(line, str) else line
        width, height = GRID_WIDTH // len(panels), max(each["gridPos"]["h"] for each in panels)
        for index, panel in enumerate(panels):
            place = {"x": index * width, "y": top, "w": width, "h": height}
            placed.append({"id": len(placed) + 1, **panel, "gridPos": place})
        top += height
    return placed


def dashboard(uid: str, title: str, description: str, *lines: str | Sequence[Json]) -> Json:
    """A line is a heading, or panels that share the width equally."""
    datasource = {"name": "datasource", "label": "Data source", "type": "datasource"}
    instance = {
        "name": "instance",
        "label": "Instance",
        "type": "query",
        "datasource": DATASOURCE,
        "query": "label_values(ecnam_build_info, instance)",
        "refresh": 2,  # When the time range changes.
        "sort": 1,
        "multi": True,
        "includeAll": True,
        "allValue": ".+",
        "current": {"text": "All", "value": "$__all"},
    }
    siblings = {"type": "dashboards", "title": "ecnam", "tags": ["ecnam"]}
    return {
        "uid": uid,
        "title": title,
        "description": description,
        "tags": ["ecnam"],
        "schemaVersion": 39,
        "editable": True,
        "graphTooltip": 1,  # One crosshair for all panels.
        "refresh": "10s",
        "time": {"from": "now-30m", "to": "now"},
        "links": [siblings | {"includeVars": True, "keepTime": True}],
        "templating": {"list": [datasource | {"query": "prometheus"}, instance]},
        "panels": _lay_out(lines),
    }
