// A risk: its action, its score and its reasons.

import { h } from "./dom.js";
import { capital, words } from "./format.js";
import { badge, bar } from "./parts.js";

const TONES = { allow: "good", label: "warn", divert: "warn", block: "bad" };

export const isFlagged = (risk) => risk.action !== "allow" || Boolean(risk.shadow_action);

export function actionBadge({ action, shadow_action: shadowed }) {
  return shadowed ? badge(`Would ${shadowed}`, "warn") : badge(capital(action), TONES[action]);
}

export function scoreBar(risk) {
  const tone = isFlagged(risk) ? TONES[risk.shadow_action ?? risk.action] : "plain";
  return h("span.score", h("b", risk.score), bar(risk.score / 100, tone));
}

export const reasonCodes = (risk) => risk.reasons.map(({ code }) => words(code)).join(", ");

export function reasonList(risk) {
  if (!risk.reasons.length) return h("p.hint", "Nothing speaks against this caller.");
  const item = ({ code, weight, text }) =>
    h(
      "li",
      h("b", weight < 0 ? `−${-weight}` : `+${weight}`),
      h("span", text, h("small", h("code", code))),
      bar(Math.abs(weight) / 100, weight < 0 ? "good" : "warn"),
    );
  return h("ul.reasons", risk.reasons.map(item));
}
