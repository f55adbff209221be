"""The quick writer of a decision must keep in step with the model that the API describes."""

import pytest

from ecnam.analytics.risk import NO_RISK, Reason, Risk
from ecnam.api import models
from ecnam.decision import Decision
from ecnam.lookup.engine import SourceReport

SHADOWED = Risk(90, "allow", (Reason("complaints", 90, "Many."),), shadow_action="label")


@pytest.mark.parametrize("risk", [NO_RISK, SHADOWED], ids=["no-risk", "shadowed"])
def test_both_write_the_same_json(risk):
    sources = [SourceReport("local", "hit", False, 0.1)]
    facts = ("+12025550143", "named", "Zoë", "Why.", "Zoë Reed", {"language": "en"}, sources, risk)
    by_model = models.Decision.model_validate(Decision(*facts)).model_dump_json().encode()
    assert models.decision_json(Decision(*facts)) == by_model
