"""The JSON that the API reads and writes. `ecnam lookup --json` prints the same."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, SkipValidation, model_validator
from pydantic_core import to_json

from connectors.base import MetadataField
from ecnam.analytics.risk import NO_RISK, Action
from ecnam.decision import Decision as Decided
from ecnam.decision import Outcome
from ecnam.display import MAX_LOGO_LENGTH, clean_text, is_logo
from ecnam.lookup.limits import BreakerState

MAX_BATCH = 100
MAX_NAME_LENGTH = 1000


class In(BaseModel):
    # A misspelt "privacy" that was ignored would show a restricted name.
    model_config = ConfigDict(extra="forbid", frozen=True)


class Out(BaseModel):
    model_config = ConfigDict(from_attributes=True, frozen=True)


class CallFacts(In):
    """What the call says of its caller, apart from the number."""

    verstat: str | None = Field(default=None, description="Such as `TN-Validation-Passed`.")
    privacy: str | None = Field(default=None, description="The Privacy header, such as `id`.")


class LookupQuery(CallFacts):
    callee: str | None = Field(
        default=None, description="The called number or SIP URI. With it, this counts as a call."
    )


class CnamQuery(CallFacts):
    name: str | None = Field(default=None, description="Echoed if there is no name.")


class BatchItem(LookupQuery):
    number: str


class Batch(In):
    # Each item is validated on its own, so that a bad one does not fail the rest.
    numbers: list[SkipValidation[str | BatchItem]] = Field(max_length=MAX_BATCH)


class Problem(Out):
    """An error (RFC 9457)."""

    type: Literal["about:blank"] = "about:blank"
    title: str
    status: int
    detail: str


class Reason(Out):
    code: str
    weight: int
    text: str


class Risk(Out):
    score: int
    action: Action
    reasons: list[Reason]
    shadow_action: Action | None = Field(
        default=None,
        exclude_if=lambda action: action is None,
        description="What shadow mode kept from being done. Absent otherwise.",
    )


_NO_RISK = Risk.model_validate(NO_RISK).model_dump()


class Source(Out):
    name: str
    status: str
    cached: bool
    ms: float


class Decision(Out):
    """What the callee's phone shows, and why."""

    number: str | None
    outcome: Outcome
    name: str | None = Field(description="As the sources gave it.")
    display_name: str = Field(description="As the phone shows it.")
    metadata: dict[MetadataField, str]
    risk: Risk
    sources: list[Source]
    why: str = Field(description="For people. Its wording may change.")


def decision_json(decided: Decided) -> bytes:
    """What `Decision` would give, without validating what we made ourselves."""
    risk = _NO_RISK if decided.risk is NO_RISK else Risk.model_validate(decided.risk).model_dump()
    sources = [
        {"name": each.name, "status": each.status, "cached": each.cached, "ms": each.ms}
        for each in decided.sources
    ]
    return to_json(
        {
            "number": decided.number,
            "outcome": decided.outcome,
            "name": decided.name,
            "display_name": decided.display_name,
            "metadata": decided.metadata,
            "risk": risk,
            "sources": sources,
            "why": decided.why,
        }
    )


class BatchFailure(Out):
    error: Problem


class BatchResults(Out):
    results: list[Decision | BatchFailure] = Field(description="In the order of the request.")


class Explanation(Out):
    """What the server would do with a SIP request."""

    action: Literal["forward", "answer"]
    message: str = Field(description="The message that would go out.")
    decision: Decision | None
    reasons: list[str]


class NameEntry(In):
    """An entry of the directory. It has a name, metadata or both."""

    number: str | None = Field(default=None, description="A PUT may leave it out.")
    name: str | None = Field(default=None, max_length=MAX_NAME_LENGTH)
    metadata: dict[MetadataField, Annotated[str, Field(max_length=MAX_LOGO_LENGTH)]] = {}

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if not clean_text(self.name or "") and not any(map(clean_text, self.metadata.values())):
            raise ValueError("give a name, metadata or both")
        if "logo" in self.metadata and not is_logo(self.metadata["logo"]):
            raise ValueError("metadata.logo must be an http, https or data:image URI")
        return self


class SourceHealth(Out):
    name: str
    type: str
    tier: int
    breaker: BreakerState
    paused_s: float = Field(description="What is left of the breaker's pause, or of a Retry-After.")
    open_queries: int
    budget_spent: int = Field(description="Queries sent since midnight UTC.")
    budget_limit: int | None
    last_failure: str | None = Field(description="For people. It holds no number and no secret.")
    last_failure_at: datetime | None


class SourcesHealth(Out):
    sources: list[SourceHealth] = Field(description="In order of priority.")


class Index(Out):
    name: str
    version: str
    openapi: str
    console: str
