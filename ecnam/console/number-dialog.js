// What the operator can do about one number: give feedback, or put it on a list.

import { path, request, requestIfThere } from "./api.js";
import { fill, h } from "./dom.js";
import { telephone } from "./format.js";
import { confirmed, failure, openDialog, success } from "./parts.js";
import { actionBadge, reasonList, scoreBar } from "./risk.js";

const LISTS = ["allow", "block"];
const SPOOFED = ["verification_failed", "neighbour", "dno_list"];

export function openNumber(number, risk) {
  const entry = (list) => path`/v1/lists/${list}/${number}`;
  const outcome = h("div");
  const listed = {};
  const listButtons = {
    allow: button("Allow", () => toggle("allow", "block")),
    block: button("Block", () => toggle("block", "allow")),
  };
  let busy = false;

  function button(text, work) {
    return h("button", { type: "button", onclick: () => attempt(work) }, text);
  }

  async function attempt(work) {
    if (busy) return;
    busy = true;
    fill(outcome, await work().then((text) => text && success(text), failure));
    busy = false;
  }

  async function readLists() {
    for (const list of LISTS) listed[list] = Boolean(await requestIfThere("GET", entry(list)));
    listButtons.allow.textContent = listed.allow ? "Take off the allow list" : "Allow";
    listButtons.block.textContent = listed.block ? "Take off the block list" : "Block";
    for (const list of LISTS) listButtons[list].disabled = false;
  }

  async function toggle(list, opposite) {
    const adding = !listed[list];
    if (adding && list === "block" && !(await confirmBlock(number, risk))) return null;
    if (adding) await request("PUT", entry(list), { body: { note: "Added in the console" } });
    else await requestIfThere("DELETE", entry(list));
    // On a tie allow wins, so a block would otherwise do nothing.
    if (adding && listed[opposite]) await requestIfThere("DELETE", entry(opposite));
    await readLists();
    return `It is ${adding ? "now" : "no longer"} on the ${list} list.`;
  }

  async function say(verdict) {
    await request("POST", "/v1/analytics/feedback", { body: { number, verdict } });
    return `Your feedback is stored: ${verdict.replace("-", " ")}.`;
  }

  const group = (title, hint, ...buttons) =>
    h("section.action", h("div", h("h3", title), h("p.hint", hint)), h("div.buttons", buttons));
  const dialog = openDialog(
    telephone(number),
    h("div.buttons", actionBadge(risk), scoreBar(risk)),
    reasonList(risk),
    group(
      "Feedback",
      "It counts as one callee's, and fades.",
      button("Spam", () => say("spam")),
      button("Not spam", () => say("not-spam")),
    ),
    group("Lists", "For every subscriber, until you undo it.", Object.values(listButtons)),
    outcome,
    h("div.action", h("button.trailing", { autofocus: true, onclick: () => dialog.close() }, "Close")),
  );
  for (const list of LISTS) listButtons[list].disabled = true;
  readLists().catch((error) => fill(outcome, failure(error)));
}

function confirmBlock(number, risk) {
  const consequences = ["Its calls to all your subscribers will be refused."];
  if (risk.reasons.some(({ code }) => SPOOFED.includes(code))) {
    consequences.push("This call may have been spoofed. The number's real owner would be blocked too.");
  }
  return confirmed(`Block ${telephone(number)}?`, consequences, "Block");
}
