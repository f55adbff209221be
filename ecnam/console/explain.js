// The view that shows what the server would do to a pasted request.

import { request } from "./api.js";
import { besidePhone, notesCard } from "./decision.js";
import { commonEnds, diffLines, pairUp } from "./diff.js";
import { byId, h } from "./dom.js";
import { answerForm, badge, card } from "./parts.js";
import { phoneFor } from "./phone.js";
import { isFlagged, reasonList } from "./risk.js";
import { linesOf, writeInvite } from "./sip.js";

const CALL = { callee: "+13035550188", verstat: "TN-Validation-Passed" };
const SAMPLES = {
  Verified: { ...CALL, number: "+12025550143" },
  Private: { ...CALL, number: "+12025550102", name: "Ada Reed", privacy: "id" },
  Spoofed: { ...CALL, number: "+12025550166", name: "Your Bank", verstat: "TN-Validation-Failed" },
};
const TAGS = { same: "span", removed: "del", added: "ins" };

const form = byId("explain-form");
const headerOf = (text) => text.split(":", 1)[0].toLowerCase();

async function explain({ request: pasted }) {
  const { action, message, decision, reasons } = await request("POST", "/v1/explain", { body: pasted });
  const sent = linesOf(message);
  const cards = [
    action === "forward" ? changesCard(diffLines(linesOf(pasted), sent)) : answerCard(sent),
    notesCard("Why", reasons),
    decision && isFlagged(decision.risk) && card("Risk", h("div.padded", reasonList(decision.risk))),
  ];
  return decision ? besidePhone(phoneFor(decision), cards) : cards;
}

function changesCard(lines) {
  const total = (kind) => `${lines.filter((line) => line.kind === kind).length} ${kind}`;
  const counts = [badge(total("added"), "good"), badge(total("removed"), "bad")];
  return h(
    "section.card",
    h("header", h("h2", "The request is forwarded"), h("div.buttons", { role: "status" }, counts)),
    h("div.message", pairUp(lines, headerOf).map((line) => h(TAGS[line.kind], marked(line)))),
  );
}

/** Within a header that was rewritten, mark the words that differ. */
function marked({ text, other }) {
  if (other === undefined) return text;
  const [own, others] = [text, other].map((line) => line.match(/[\p{L}\p{N}]+|./gsu) ?? []);
  const [head, tail] = commonEnds(own, others);
  const part = (from, to) => own.slice(from, to).join("");
  const changed = part(head, own.length - tail);
  return [part(0, head), changed && h("mark", changed), part(own.length - tail)];
}

function answerCard(lines) {
  return card("The server answers it itself", h("div.message", lines.map((line) => h("span", line))));
}

for (const [title, call] of Object.entries(SAMPLES)) {
  const onclick = () => {
    form.elements.request.value = writeInvite(call);
    form.requestSubmit();
  };
  byId("samples").append(h("button", { type: "button", onclick }, title));
}
form.elements.request.value = writeInvite(SAMPLES.Verified);
answerForm(form, byId("explain-result"), explain);
