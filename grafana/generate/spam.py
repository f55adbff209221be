"""What is done to unwanted calls, and why; and what STIR/SHAKEN says of the callers."""

from grafana.generate.panels import Measure, bars, dashboard, graph, stat
from grafana.generate.queries import active, count, mix, rate, share, total

ACTIONS = ("label", "divert", "block")
RESULTS = ("passed", "unverified", "absent", "failed")


def taken(action: str) -> str:
    return share(f'risk_actions_total{{action="{action}"}}', "risk_actions_total")


def verified(result: str) -> str:
    return share(f'verstat_total{{result="{result}"}}', "verstat_total")


DASHBOARD = dashboard(
    "ecnam-spam",
    "ecnam: Spam and verification",
    "Which calls are labelled, diverted or blocked, for what reasons, and how many are verified.",
    [
        stat(
            "Calls judged",
            "Verdicts, for calls, the API and dry runs.",
            Measure(rate("risk_actions_total"), "ops"),
        ),
        stat(
            "Labelled",
            "Calls that ring with a warning.",
            Measure(taken("label"), "percentunit"),
        ),
        stat(
            "Diverted",
            "Calls that go to divert_to instead of ringing.",
            Measure(taken("divert"), "percentunit", warn=0.1, alarm=0.25),
        ),
        stat(
            "Blocked",
            "Calls that get 603. If it jumps after an import, look for too short a prefix.",
            Measure(taken("block"), "percentunit", warn=0.1, alarm=0.25),
        ),
        stat(
            "Verification passed",
            "Callers whose verstat says TN-Validation-Passed.",
            Measure(verified("passed"), "percentunit"),
        ),
        stat(
            "Verification failed",
            "Callers whose verstat says TN-Validation-Failed. No name is fetched for them.",
            Measure(verified("failed"), "percentunit", warn=0.05, alarm=0.1),
        ),
    ],
    [
        graph(
            "Actions",
            "Calls that were not simply allowed. A campaign shows as a step.",
            {"{{action}}": rate('risk_actions_total{action!="allow"}', "action")},
            "ops",
            stacked=True,
            coloured=ACTIONS,
        ),
        graph(
            "Reasons",
            "Why calls were flagged, or in shadow mode would have been. A call can have several.",
            {"{{reason}}": active("risk_reasons_total", "reason")},
            "ops",
        ),
    ],
    "Verification",
    [
        graph(
            "Verification results",
            "verstat as it arrived. If absent grows, calls are bypassing the verifier. If failed "
            "jumps for all callers, suspect the verifier before the callers.",
            {"{{result}}": rate("verstat_total", "result")},
            "ops",
            stacked=True,
            coloured=RESULTS,
        ),
        bars(
            "Verification now",
            "The share of each result. unverified is No-TN-Validation; absent is no verstat.",
            {"{{result}}": mix("verstat_total", "result")},
            "percentunit",
            coloured=RESULTS,
        ),
    ],
    "Analytics",
    [
        graph(
            "Held back by shadow mode",
            "What would have been done without analytics.shadow. Read it before you go live.",
            {"{{action}}": rate("risk_shadow_actions_total", "action")},
            "ops",
            stacked=True,
            coloured=ACTIONS,
        ),
        graph(
            "Callers tracked",
            "Callers whose behaviour is kept, up to analytics.max_callers. A restart forgets them.",
            {"{{instance}}": total("analytics_callers", "instance")},
            "short",
        ),
        graph(
            "Analytics failures",
            "Calls that were judged by verstat alone, so that not even the block list applied.",
            {"failures": rate("analytics_errors_total")},
            "ops",
        ),
    ],
    "In the whole time range",
    [
        bars(
            "Verdicts",
            "Calls by what was done to them.",
            {"{{action}}": count("risk_actions_total", "action")},
            "short",
            coloured=("allow", *ACTIONS),
        ),
        bars(
            "Commonest reasons",
            "The eight reasons that flagged calls had most often.",
            {"{{reason}}": f"sort_desc(topk(8, {count('risk_reasons_total', 'reason')}))"},
            "short",
        ),
    ],
)
