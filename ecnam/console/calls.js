// The view of recent calls, flagged calls and top callers.

import { request } from "./api.js";
import { callerTable, callTable } from "./call-tables.js";
import { byId, fill } from "./dom.js";
import { choice, showFailure } from "./parts.js";
import { poll } from "./poll.js";

const NONE_FLAGGED = ["No flagged calls", "Calls that are labelled, diverted or blocked will appear here."];
const LISTS = {
  recent: { title: "Recent", draw: ({ calls }) => callTable(calls) },
  flagged: { title: "Flagged", draw: ({ calls }) => callTable(calls, NONE_FLAGGED) },
  top: { title: "Top callers", draw: ({ callers }) => callerTable(callers) },
};

const list = byId("calls-list");
let chosen = "recent";
let drawn = null; // Which list is on the screen.
let paused = false;

// Rows must not move while the operator aims at one. On a touch screen :hover would never end.
const AIMED_AT = `tbody :focus-visible${matchMedia("(hover: none)").matches ? "" : ", tbody:hover"}`;
const isHeld = () => Boolean(list.querySelector(AIMED_AT));
const isStill = () => paused || isHeld() || Boolean(document.querySelector("dialog[open]"));

const refresh = poll({
  load: () => request("GET", `/v1/analytics/${chosen}?limit=50`, { polled: true }),
  show(answer) {
    if (drawn === chosen && isStill()) return;
    fill(list, LISTS[chosen].draw(answer));
    drawn = chosen;
  },
  fail(error) {
    if (error.status === 0 && drawn === chosen) return; // The banner says so.
    showFailure(list, error);
    drawn = null;
  },
  wanted: () => !byId("view-calls").hidden && !(drawn === chosen && isStill()),
});

function showState() {
  byId("calls-state").textContent = paused ? "Paused" : isHeld() ? "Held while you choose" : "";
  byId("calls-pause").textContent = paused ? "Resume" : "Pause";
}

export const showCalls = refresh;

const titles = Object.entries(LISTS).map(([name, { title }]) => [name, title]);
fill(byId("calls-choice"), choice("List", titles, chosen, (name) => ((chosen = name), refresh())));
for (const event of ["mouseover", "mouseleave", "focusin", "focusout"]) {
  list.addEventListener(event, showState);
}
byId("calls-pause").addEventListener("click", () => {
  paused = !paused;
  showState();
  if (!paused) refresh();
});
