// One decision: the phone, and beside it the name, the risk and each source's part.

import { h } from "./dom.js";
import { capital, duration, telephone, words } from "./format.js";
import { openNumber } from "./number-dialog.js";
import { badge, bar, card, table } from "./parts.js";
import { phoneFor } from "./phone.js";
import { actionBadge, reasonList, scoreBar } from "./risk.js";

const OUTCOME_TONES = { named: "good", verification_failed: "bad" };
const STATUS_TONES = { hit: "good", error: "bad", timeout: "bad" };
const ROUTINE = ["miss", "skipped", "pending", "not_served", "private", "placeholder"];

export const besidePhone = (phone, ...cards) => h("div.beside-phone", phone, h("div.stack", cards));

export const notesCard = (title, notes) =>
  card(title, h("ul.points.padded", notes.map((note) => h("li", note))));

export function decisionView(decision, ...moreCards) {
  const cards = [nameCard(decision), riskCard(decision), sourcesCard(decision.sources)];
  return besidePhone(phoneFor(decision), cards, moreCards);
}

function nameCard({ number, outcome, name, metadata, why }) {
  const facts = Object.entries({ number: number && telephone(number), name, ...metadata });
  const fact = ([field, value]) => [
    h("dt", field === "logo" ? "Logo (not fetched)" : capital(words(field))),
    h("dd", h("bdi", field === "logo" && value.length > 120 ? `${value.slice(0, 120)}…` : value)),
  ];
  return h(
    "section.card",
    h("header", h("h2", "Name"), badge(capital(words(outcome)), OUTCOME_TONES[outcome])),
    h("div.padded.stack", h("p", why), h("dl.facts", facts.filter(([, value]) => value).map(fact))),
  );
}

function riskCard({ number, risk }) {
  const act = h("button", { type: "button", onclick: () => openNumber(number, risk) }, "Feedback and lists");
  return h(
    "section.card",
    h("header", h("h2", "Risk"), h("div.buttons", scoreBar(risk), actionBadge(risk), number && act)),
    h("div.padded", reasonList(risk)),
  );
}

function sourcesCard(sources) {
  if (!sources.length) return null; // The decision's own sentence says why none was asked.
  const longest = Math.max(...sources.map(({ ms }) => ms), 1);
  const row = ({ name, status, cached, ms }) => {
    const tone = STATUS_TONES[status] ?? (ROUTINE.includes(status) ? "plain" : "warn");
    return [
      h("strong", name),
      [badge(capital(words(status)), tone), cached && h("span.hint", " from the cache")],
      status === "skipped" ? "–" : duration(ms / 1000),
      bar(ms / longest, tone),
    ];
  };
  return card("Sources", table(["Source.lead", "Answer", "Time.number", "Compared.gauge"], sources.map(row)));
}
