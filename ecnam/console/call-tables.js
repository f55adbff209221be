// Calls and callers as lists.

import { h } from "./dom.js";
import { count, moment, telephone } from "./format.js";
import { openNumber } from "./number-dialog.js";
import { empty, table } from "./parts.js";
import { actionBadge, isFlagged, reasonCodes, scoreBar } from "./risk.js";

const NO_CALLS = ["No calls yet", "Each terminating INVITE will appear here. A restart clears the list."];

const withoutNumber = (call) => (call.outcome === "anonymous" ? "Number withheld" : "No number");

// Quiet when all is well, so that the flagged rows stand out.
const actionCell = (risk) => (isFlagged(risk) ? actionBadge(risk) : h("span.hint", "Allow"));

function shown({ display_name: name, risk }) {
  if (["block", "divert"].includes(risk.action)) return h("span.hint", "Does not ring");
  return name ? h("bdi.name", name) : h("span.hint", "No name service");
}

function numberButton(number, risk) {
  const onclick = () => openNumber(number, risk);
  return h("button.link", { type: "button", "aria-haspopup": "dialog", onclick }, telephone(number));
}

export function latestCalls(calls) {
  if (!calls.length) return empty(...NO_CALLS);
  const item = (call) =>
    h(
      "li",
      h("span", shown(call), h("small", call.caller ? telephone(call.caller) : withoutNumber(call))),
      isFlagged(call.risk) && actionBadge(call.risk),
      h("time", moment(call.time)),
    );
  return h("ul.feed", calls.map(item));
}

export function callTable(calls, whenEmpty = NO_CALLS) {
  if (!calls.length) return empty(...whenEmpty);
  const row = (call) => [
    call.caller ? numberButton(call.caller, call.risk) : h("span.hint", withoutNumber(call)),
    moment(call.time),
    shown(call),
    call.callee ? telephone(call.callee) : "–",
    actionCell(call.risk),
    scoreBar(call.risk),
    reasonCodes(call.risk),
  ];
  const columns = ["Caller.lead", "Time", "Phone shows.text", "Callee", "Action", "Score", "Reasons.wide"];
  return table(columns, calls.map(row));
}

export function callerTable(callers) {
  if (!callers.length) return empty("No callers yet", "Callers are counted while analytics is enabled.");
  const row = ({ number, callees, calls, answered, risk }) => [
    numberButton(number, risk),
    ...[calls, callees, answered].map(count),
    actionCell(risk),
    scoreBar(risk),
    reasonCodes(risk),
  ];
  const counts = ["Calls.number", "Callees.number", "Callees who answered.number"];
  return table(["Caller.lead", ...counts, "Action", "Score", "Reasons.wide"], callers.map(row));
}
