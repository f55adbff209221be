"""A real day of complaints, imported by the real command while the server runs."""

import csv
import re
from collections import Counter
from datetime import UTC, datetime, timedelta

from ecnam.api.models import MAX_BATCH
from tests.support.needs import public_data
from tests.support.process import serve


def numbers_in(path, column):
    with path.open(encoding="utf-8", newline="") as file:
        cells = (re.sub(r"\D", "", row[column]) for row in csv.DictReader(file))
        return Counter(digits for digits in cells if len(digits) == 10)


def labelled(server, numbers):
    numbers, found = sorted(numbers), set()
    for start in range(0, len(numbers), MAX_BATCH):
        batch = numbers[start : start + MAX_BATCH]
        results = server.request("POST", "/v1/lookup", {"numbers": batch}).json()["results"]
        found |= {n for n, r in zip(batch, results, strict=True) if r["risk"]["action"] != "allow"}
    return found


def test_the_often_reported_are_labelled_and_congress_is_not(tmp_path):
    day = public_data("ftc_dnc_complaint_numbers_2021-07-08.csv")
    often = {n for n, count in numbers_in(day, "Company_Phone_Number").items() if count >= 5}
    congress = {
        number
        for name in ("legislators-current.csv", "legislators-district-offices.csv")
        for number in numbers_in(public_data(f"congress/{name}"), "phone")
    }
    assert (len(often), len(congress)) == (73, 1739)
    yesterday = datetime.now(UTC).date() - timedelta(days=1)
    with serve(tmp_path) as server:
        assert server.run("import", "complaints", day, "--date", yesterday).returncode == 0
        assert labelled(server, often) == often
        assert labelled(server, congress) == set()
