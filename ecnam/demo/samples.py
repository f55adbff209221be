"""The demo's directory and calls. Numbers from 555-0100 to 555-0199 are kept for fiction."""

from dataclasses import dataclass

from connectors.base import CallerName

CALLEE = "+12025550100"

NAMES = {
    "+12025550143": CallerName(
        "Maple Dental",
        {"organisation": "Maple Dental Group", "business_type": "Dentist", "language": "en"},
    ),
    "+12025550102": CallerName("Ada Reed"),
    "+12025550166": CallerName("Harbor Savings Bank"),
    "+12025550171": CallerName("Zoë Bäckerei", {"language": "de"}),
    "+1202555018*": CallerName("Riverside Hospital"),
}


@dataclass(frozen=True, slots=True)
class Call:
    title: str
    story: str
    number: str
    name: str = ""  # What the caller's side claims.
    verstat: str = "TN-Validation-Passed"
    privacy: str | None = None


CALLS = (
    Call("Named", "The directory knows this number.", "+12025550143"),
    Call("Anonymous", "The caller asks for privacy.", "+12025550102", "Ada Reed", privacy="id"),
    Call(
        "Failed verification",
        "Someone spoofs a bank's number, and STIR/SHAKEN says so.",
        "+12025550166",
        "Harbor Savings Bank",
        verstat="TN-Validation-Failed",
    ),
    Call(
        "Unknown",
        "No source has a name, and the caller's own claim is not believed.",
        "+12025550199",
        "Tax Office",
        verstat="No-TN-Validation",
    ),
)
