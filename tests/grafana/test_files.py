"""What can be told of the dashboards without running anything."""

import pytest

from grafana.generate import files
from tests.grafana.boards import BOARDS, FOLDER, PANELS, TARGETS

each_board = pytest.mark.parametrize("board", BOARDS, ids=lambda board: board["uid"])


def test_the_json_is_what_its_source_gives():
    committed = {file.name: file.read_text() for file in FOLDER.iterdir()}
    assert committed == files(), "run: python -m grafana.generate"


def test_every_panel_explains_itself_and_has_a_unit():
    assert len({panel["title"] for panel in PANELS}) == len(PANELS)
    for panel in PANELS:
        assert panel["description"].endswith("."), panel["title"]
        assert panel["type"] == "state-timeline" or "'unit'" in str(panel), panel["title"]


@each_board
def test_data_source_and_instance_can_be_chosen(board):
    assert [each["name"] for each in board["templating"]["list"]] == ["datasource", "instance"]


def test_every_query_obeys_the_variables():
    for title, target in TARGETS:
        assert target["datasource"]["uid"] == "${datasource}", title
        assert target["expr"].count("{") == target["expr"].count('{instance=~"$instance"'), title


@each_board
def test_panels_fill_the_grid_and_do_not_overlap(board):
    cells = [
        (y, x)
        for place in (panel["gridPos"] for panel in board["panels"])
        for y in range(place["y"], place["y"] + place["h"])
        for x in range(place["x"], place["x"] + place["w"])
    ]
    assert sorted(cells) == [(y, x) for y in range(len(cells) // 24) for x in range(24)]


@pytest.mark.parametrize("title", ["Sources, slowest first", "What the phones show"])
def test_the_first_questions_need_no_scrolling(title):
    [place] = [panel["gridPos"] for panel in PANELS if panel["title"] == title]
    assert place["y"] + place["h"] <= 14  # Of 38 pixels each, on a small laptop.
