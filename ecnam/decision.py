"""What the callee's phone shows (TS 24.196 §4.5.3.3). SIP, HTTP and the CLI all ask here."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from connectors.base import MetadataField
from ecnam.config.settings import EcnamSettings
from ecnam.display import clean_metadata, clean_text, fit_name, strip_marks
from ecnam.lookup.engine import Lookup, SourceReport
from ecnam.metrics import Metrics
from ecnam.places import load_place_finder
from ecnam.verstat import Result, Verstat

Outcome = Literal["named", "unavailable", "anonymous", "verification_failed"]
Action = Literal["allow", "label", "divert", "block"]

ANONYMOUS = "Anonymous"


@dataclass(frozen=True, slots=True)
class Reason:
    code: str
    weight: int
    text: str


@dataclass(frozen=True, slots=True)
class Risk:
    score: int = 0
    action: Action = "allow"
    reasons: tuple[Reason, ...] = ()


@dataclass(frozen=True, slots=True)
class Caller:
    """What a request says of its caller."""

    number: str | None  # E.164.
    verstat: Verstat = field(default_factory=Verstat)
    restricted: bool = False
    received_name: str = ""


@dataclass(frozen=True, slots=True)
class Decision:
    number: str | None
    outcome: Outcome
    display_name: str
    why: str
    risk: Risk
    name: str | None = None  # As the sources gave it: cleaned, but not cut.
    metadata: Mapping[MetadataField, str] = field(default_factory=dict)
    sources: Sequence[SourceReport] = ()


_NO_RISK = Risk()
_FAILED = Reason("verification_failed", 80, "The caller's number failed verification.")


def assess_risk(caller: Caller, policy: EcnamSettings) -> Risk:
    """Say whether the callee is warned (§4.5.3.3.4 c, and the note in §4.5.3.3.2)."""
    if caller.verstat.result != "failed":
        return _NO_RISK
    warn = policy.warn_on_failed and (policy.warn_on_anonymous or not caller.restricted)
    return Risk(_FAILED.weight, "label" if warn else "allow", (_FAILED,))


class Decider:
    def __init__(self, lookup: Lookup, policy: EcnamSettings, metrics: Metrics) -> None:
        self._lookup, self._policy = lookup, policy
        self._place_of: Callable[[str], str] | None = None
        if policy.on_unavailable == "region":
            self._place_of = load_place_finder()
        self._outcomes = {name: metrics.decisions.labels(name) for name in get_args(Outcome)}
        self._verstats = {name: metrics.verstat.labels(name) for name in get_args(Result)}

    async def decide(self, caller: Caller) -> Decision:
        """Answer within the lookup deadline. A failing source gives no name, not an error."""
        decision = await self._decide(caller)
        self._outcomes[decision.outcome].inc()
        self._verstats[caller.verstat.result].inc()
        return decision

    async def decide_with_diverter(self, caller: Caller, diverter: str) -> tuple[Decision, str]:
        """Also find a diverting user's name (§4.6.10), under the same deadline."""
        decision, other = await asyncio.gather(self.decide(caller), self._decide(Caller(diverter)))
        return decision, other.display_name if other.outcome == "named" else ""

    async def _decide(self, caller: Caller) -> Decision:
        policy, number = self._policy, caller.number
        risk = assess_risk(caller, policy)
        if caller.restricted:  # §4.5.3.3.2 and §4.6.2.
            why = "The caller asked for privacy, so no source was asked."
            return Decision(number, "anonymous", ANONYMOUS, why, risk)
        if caller.verstat.result == "failed":  # §4.5.3.3.4.
            why = "The number failed verification, so no source was asked."
            shown = fit_name(policy.failed_text, policy)
            return Decision(number, "verification_failed", shown, why, risk)
        if number is None:  # §4.5.3.3.1.
            why = "The request holds no telephone number."
            return Decision(None, "unavailable", self._stand_in(caller), why, risk)
        if caller.verstat.result != "passed" and policy.on_unverified == "unavailable":
            why = "The number is not verified, and the policy is to look up verified ones only."
            return Decision(number, "unavailable", self._stand_in(caller), why, risk)
        return await self._look_up(caller, number, risk)

    async def _look_up(self, caller: Caller, number: str, risk: Risk) -> Decision:
        """§4.5.3.3.3, or §4.5.3.3.1 if the sources have nothing."""
        policy = self._policy
        found = await self._lookup.find(number)
        metadata = clean_metadata(found.metadata, policy.metadata)
        name = clean_text(found.name or "")
        shown = fit_name(name, policy)
        if not shown:
            why = "No source gave a name in time." if found.late else "No source has a name."
            shown = self._stand_in(caller)
            return Decision(number, "unavailable", shown, why, risk, None, metadata, found.sources)
        why = f"The source {found.named_by!r} has the name."
        if caller.verstat.attestation:
            why += f" The number passed verification at level {caller.verstat.attestation}."
        if policy.received_name == "prefer" and (received := self._received(caller)):  # §4.6.1.
            shown, why = received, "The policy prefers the name that came with the call."
        return Decision(number, "named", shown, why, risk, name, metadata, found.sources)

    def _stand_in(self, caller: Caller) -> str:
        policy = self._policy
        shown = ""
        if policy.on_unavailable == "received" or policy.received_name == "prefer":
            shown = self._received(caller)
        if not shown and self._place_of and caller.number:
            shown = fit_name(self._place_of(caller.number), policy)
        return shown or fit_name(policy.unavailable_text, policy)

    def _received(self, caller: Caller) -> str:
        return fit_name(strip_marks(caller.received_name), self._policy)
